import sys

import anndata
import bed_reader
import fsspec
import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr

from dppflow import DataError, read
from dppflow.io.convert import convert
from dppflow.io.formats import numpy_files
from dppflow.io.frames import read_frame
from dppflow.io.layouts import parquet

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:anndata", "ignore::UserWarning:zarr")
NAN = np.nan
anndata.settings.allow_write_nullable_strings = True  # as the text of pandas 3 is


def labelled(frame):
    coords = {"sample": frame.index.to_numpy(), "gene": frame.columns.to_numpy()}
    return xr.DataArray(frame.to_numpy(), coords, name="expression")


def annotated(frame, layout=np.asarray):
    obs, var = pd.DataFrame(index=frame.index), pd.DataFrame(index=frame.columns)
    return anndata.AnnData(layout(frame.to_numpy()), obs, var)


def plain_hdf5(frame, path):
    with h5py.File(path, "w") as file:
        file["study/values"] = frame.to_numpy().T.astype(">f8")
        file["study/samples"], file["study/genes"] = list(frame.index), list(frame.columns)


def parquet_parts(frame, path):
    path.mkdir()
    for number, rows in ((2, slice(0, 4)), (10, slice(4, None))):
        frame.iloc[rows].to_parquet(path / f"part.{number}.parquet")


WRITERS = {
    "t.xlsx": lambda f, path: f.to_excel(path),
    "offset.xlsx": lambda f, path: f.to_excel(path, startrow=3, startcol=2),
    "text.xlsx": lambda f, path: f.map(lambda v: str(v).replace(".", ",")).to_excel(path),
    "t.parquet": lambda f, path: f.to_parquet(path),
    "column.parquet": lambda f, path: f.reset_index().to_parquet(path, index=False),
    "parts.parquet": parquet_parts,
    "t.h5": plain_hdf5,
    "four.nc": lambda f, path: labelled(f).to_netcdf(path, engine="h5netcdf"),
    "three.nc": lambda f, path: labelled(f).T.to_netcdf(path, engine="scipy"),
    "dense.h5ad": lambda f, path: annotated(f).write_h5ad(path),
    "rows.h5ad": lambda f, path: annotated(f, scipy.sparse.csr_matrix).write_h5ad(path),
    "columns.h5ad": lambda f, path: annotated(f, scipy.sparse.csc_matrix).write_h5ad(path),
    "anndata.zarr": lambda f, path: annotated(f, scipy.sparse.csr_matrix).write_zarr(path),
    "two.zarr": lambda f, path: labelled(f).chunk(4).to_zarr(path, zarr_format=2),
    "three.zarr": lambda f, path: labelled(f).T.to_zarr(path, zarr_format=3),
    "t.csv.zip": lambda f, path: f.to_csv(path),
}
UNLABELLED = {
    "t.npy": lambda f, path: np.save(path, f.to_numpy()),
    "t.npz": lambda f, path: np.savez_compressed(path, f.to_numpy(), names=["a"]),
    "sparse.npz": lambda f, path: scipy.sparse.save_npz(path, scipy.sparse.csr_array(f)),
}


@pytest.mark.parametrize("file", WRITERS | UNLABELLED)
def test_every_format_gives_the_same_table(file, frame, tmp_path, same):
    path, labels = tmp_path / file, {"samples": file in WRITERS, "columns": file in WRITERS}
    (WRITERS | UNLABELLED)[file](frame, path)
    same(read(path), frame, **labels)
    convert(path, tmp_path / "converted.zarr")
    same(read(tmp_path / "converted.zarr"), frame, **labels)
    url = f"memory://{tmp_path.name}/{file}"
    fsspec.filesystem("memory").put(str(path), url, recursive=path.is_dir())
    same(read(url), frame, **labels)


@pytest.mark.parametrize("file", ["t.xlsx", "t.parquet", "four.nc", "three.nc", "t.npy", "t.npz"])
def test_a_truncated_file_is_named(file, frame, tmp_path, numbers):
    path = tmp_path / file
    (WRITERS | UNLABELLED)[file](frame, path)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(DataError, match=file):
        numbers(read(path))


@pytest.mark.parametrize(
    ("file", "module", "extra"),
    [
        ("t.xlsx", "openpyxl", "excel"),
        ("t.parquet", "pyarrow.parquet", "parquet"),
        ("t.h5", "h5py", "hdf5"),
        ("t.h5ad", "h5py", "anndata"),
        ("t.vcf", "cyvcf2", "vcf"),
        ("t.pgen", "pgenlib", "pgen"),
        ("t.bgen", "bgen", "bgen"),
        ("t.nii", "nibabel", "nifti"),
        ("t.rds", "rdata", "rdata"),
    ],
)
def test_a_missing_extra_gives_the_command(file, module, extra, tmp_path, monkeypatch):
    (tmp_path / file).write_text("anything")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(DataError, match=rf"pip install 'dppflow\[{extra}\]'"):
        read(tmp_path / file)


def test_paths_that_lead_to_no_data(tmp_path):
    with pytest.raises(DataError, match=r"absent\.csv.* does not exist"):
        read(tmp_path / "absent.csv")
    with pytest.raises(DataError, match="no Zarr store"):
        read(tmp_path)


def test_pickles_are_never_loaded(tmp_path):
    objects = np.array([[1.0, None]], dtype=object)
    np.save(tmp_path / "t.npy", objects)
    np.savez(tmp_path / "t.npz", objects)
    pd.DataFrame(objects).to_pickle(tmp_path / "t.pkl")
    for file in ("t.npy", "t.npz", "t.pkl"):
        with pytest.raises(DataError, match="run code"):
            read(tmp_path / file)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("remote", [False, True])
def test_a_large_npy_is_lazy_and_keeps_its_pixels(order, remote, tmp_path, monkeypatch, numbers):
    monkeypatch.setattr(numpy_files, "BLOCK_CELLS", 20)
    monkeypatch.setattr(numpy_files, "_MAPPED_BYTES", 50)
    movie = np.arange(60_000, 60_060, dtype=">u2").reshape(5, 4, 3)
    location = f"{'memory://' * remote}{tmp_path}/t.npy"
    with fsspec.open(location, "wb") as file:
        np.save(file, np.asarray(movie, order=order))
    table = read(location)
    assert table.lazy and table.grid.shape == (4, 3)
    np.testing.assert_array_equal(numbers(table), movie.reshape(5, 12))
    np.testing.assert_array_equal(table.values[::-2, [7, 1]], movie.reshape(5, 12)[::-2, [7, 1]])


@pytest.mark.parametrize("as_column", [False, True])
def test_a_large_parquet_file_is_lazy(as_column, frame, tmp_path, monkeypatch, same):
    monkeypatch.setattr(parquet, "DENSE_CELLS", 1)
    monkeypatch.setattr(parquet, "BLOCK_CELLS", 12)
    frame["d"] = pd.array([1, None, 3, 4, 5, 2**40], dtype="Int64")
    (frame.reset_index() if as_column else frame).to_parquet(tmp_path / "t.pq", row_group_size=4)
    table = read(tmp_path / "t.pq")
    assert table.values.chunks == ((4, 2), (3, 1))
    same(table, frame.astype(float))


def test_sheets(frame, tmp_path, same):
    path = tmp_path / "t.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"Notes": ["Measured in 2024", "By Ann"]}).to_excel(book, sheet_name="Notes")
        frame.to_excel(book, sheet_name="X")
        (2 * frame).to_excel(book, sheet_name="Y")
    with pytest.raises(DataError, match=r"'X', 'Y'.*--sheet"):
        read(path)
    same(read(path, sheet="Y"), 2 * frame)
    same(read(path, sheet=1), frame)


def test_what_a_workbook_shows_is_what_is_read(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "t.xlsx"
    for row in (["Liver study"], [], ["k", "a", "b"], [7, 1.234, "0,5"], [10, 2, None]):
        book.active.append(row)
    book.active["A4"].number_format = book.active["A5"].number_format = "000"
    book.save(path)
    table = read(path)
    assert list(table.samples) == ["007", "010"]
    np.testing.assert_array_equal(table.values, [[1.234, 0.5], [2, NAN]])
    book.active["C5"] = "=B5*2"
    book.save(path)
    with pytest.raises(DataError, match=r"Cell C5 .* formula"):
        read(path)


@pytest.mark.parametrize("file", ["t.xlsx", "t.parquet"])
def test_covariates_keep_their_text(file, tmp_path):
    about = pd.DataFrame({"sex": list("mfm"), "age": [3.0, 4, 5]}, pd.Index(list("abc"), name="id"))
    WRITERS[file](about, tmp_path / file)
    pd.testing.assert_frame_equal(read_frame(tmp_path / file), about)


@pytest.fixture
def bed(tmp_path):
    counts = np.random.default_rng(0).choice([0, 1, 2, NAN], size=(7, 5))
    frame = pd.DataFrame(counts, ["007", "NA", *"cdefg"], [f"rs{j}" for j in range(5)])
    bed_reader.to_bed(tmp_path / "g.v1.bed", counts, {"iid": frame.index, "sid": frame.columns})
    return frame


@pytest.mark.parametrize("file", ["g.v1.bed", "g.v1.fam", "g.v1", "url"])
def test_plink_is_lazy_and_int8(file, bed, tmp_path, monkeypatch, same):
    monkeypatch.setattr("dppflow.io.genotypes.plink.BLOCK_CELLS", 14)
    fsspec.filesystem("memory").put(f"{tmp_path}/", f"memory://{tmp_path.name}", recursive=True)
    table = read(f"memory://{tmp_path.name}/g.v1.bed" if file == "url" else tmp_path / file)
    assert table.values.dtype == np.int8 and table.values.chunks[1] == (2, 2, 1)
    same(table, bed)


def test_plink_files_must_belong_together(bed, tmp_path):
    bim = tmp_path / "g.v1.bim"
    bim.write_text(bim.read_text() + "1\trs9\t0\t9\tA\tC\n")
    with pytest.raises(DataError, match="7 samples and 6 variants need"):
        read(tmp_path / "g.v1.bed")
    bim.unlink()
    with pytest.raises(DataError, match=r"needs .*g\.v1\.bim"):
        read(tmp_path / "g.v1.bed")


@pytest.mark.parametrize("layout", [scipy.sparse.csr_matrix, scipy.sparse.csc_matrix])
def test_anndata_layers_in_blocks(layout, frame, tmp_path, monkeypatch, same):
    monkeypatch.setattr("dppflow.io.formats.annotated.BLOCK_CELLS", 12)
    data = annotated(frame, layout)
    data.layers["twice"] = 2 * data.X
    data.obsm["pca"] = np.ones((6, 2))
    data.write_h5ad(tmp_path / "t.h5ad")
    assert read(tmp_path / "t.h5ad").values.npartitions == 2
    for source in (data, tmp_path / "t.h5ad", anndata.read_h5ad(tmp_path / "t.h5ad", backed="r")):
        same(read(source), frame)
        same(read(source, variable="twice"), 2 * frame)
        assert read(source, variable="obsm/pca").shape == (6, 2)


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_packed_netcdf_with_times(engine, tmp_path, numbers):
    values = np.arange(24).reshape(2, 3, 4) / 4 + 1000
    values[0, 0, 1] = NAN
    times = pd.date_range("2024-01-01", periods=2)
    data = xr.Dataset(
        {"t": (("time", "y", "x"), values), "u": (("y", "x"), values[0])}, {"time": times}
    )
    packing = {"dtype": "int16", "scale_factor": 0.25, "add_offset": 1000.0, "_FillValue": -99}
    data.to_netcdf(tmp_path / "t.nc", engine=engine, encoding={"t": packing})
    with pytest.raises(DataError, match=r"--variable.*'t' \(2 × 3 × 4\)"):
        read(tmp_path / "t.nc")
    table = read(tmp_path / "t.nc", variable="t")
    np.testing.assert_array_equal(numbers(table), values.reshape(2, 12))
    assert list(table.samples) == list(times) and table.grid.dims == ("y", "x")


def test_an_absurd_hdf5_shape_is_refused(tmp_path):
    with h5py.File(tmp_path / "t.h5", "w") as file:
        file.create_dataset("Y", (10**9, 10**9), "f4", chunks=(10, 10))
    with pytest.raises(DataError, match=r"1,000,000,000 × 1,000,000,000, which needs .* GB"):
        read(tmp_path / "t.h5")


@pytest.mark.parametrize("file", ["matrix", "frame", "version2", "ascii", "ids", "sparse"])
def test_rds(file, written_by_r, same):
    expected = pd.DataFrame({"x": [1.5, -2, NAN], "y": [4, 5.25, 6]}, ["007", 'a "b"', "c"])
    same(read(written_by_r / f"{file}.rds"), expected)


def test_rdata(written_by_r, numbers):
    path = written_by_r / "many.RData"
    with pytest.raises(DataError, match=r"--variable.*'study/geno'"):
        read(path)
    expected = {
        **dict.fromkeys(["counts", "named", "twice"], ((0, 2), (NAN, 1))),
        **dict.fromkeys(["flags", "named_flags"], ((0, 1), (NAN, 1))),
        "cube": np.arange(1, 25).reshape((2, 3, 4), order="F").reshape(2, 12),
    }
    for variable, values in expected.items():
        np.testing.assert_array_equal(numbers(read(path, variable=variable)), values, variable)
    assert read(path, variable="study$geno").shape == (3, 2)
    about = read_frame(path, variable="about")
    assert list(about["sex"]) == list("mfm") and about.index[0] == "007"


@pytest.mark.parametrize(
    ("file", "variable", "text"),
    [
        ("mice", "x", "mice_spls/X"),
        ("mice", "y", "mice_spls/Y"),
        ("multitrait", "geno", "arabidopsis_multitrait/X"),
        ("multitrait", "pheno", "arabidopsis_multitrait/Y"),
    ],
)
def test_published_rdata_equals_its_text_copy(file, variable, text, shared, numbers):
    table = read(shared / f"data/r_files/{file}.RData", variable=variable)
    expected = pd.read_csv(shared / f"data/{text}.csv.gz", index_col=0)
    np.testing.assert_allclose(numbers(table), expected, rtol=1e-6)
    assert list(table.columns) == list(expected.columns)
