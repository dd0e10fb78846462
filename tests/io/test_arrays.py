import subprocess
import sys

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st

from dppflow import DataError, read
from dppflow.io.selection import take_rows

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:zarr")
GENOTYPES = np.array([[0, 1, 2], [2, 0, 0], [1, 1, 0], [0, 2, 1]], dtype=np.int8)


def never(*args, **kwargs):
    raise AssertionError("something was computed")


@pytest.mark.parametrize(
    "make",
    [
        np.ndarray.tolist,
        lambda x: x.astype(object),
        lambda x: x.astype(">f4"),
        np.asfortranarray,
        np.ma.masked_array,
        pd.DataFrame,
        lambda x: pd.DataFrame(x).astype("Int64"),
        lambda x: pd.DataFrame(x).astype("category"),
        lambda x: pd.DataFrame(x).astype(pd.SparseDtype(int)),
        xr.DataArray,
        lambda x: xr.Dataset({"g": (("a", "b"), x)}).chunk(2),
        lambda x: da.from_array(x, ((1, 0, 3), (2, 1))),
        lambda x: da.from_array(x, 2)[da.ones(4, chunks=2) > 0],
        lambda x: da.from_array(x, 2).map_blocks(scipy.sparse.csr_matrix),
        lambda x: zarr.array(x, chunks=(3, 1)),
        *(getattr(scipy.sparse, f"{kind}_array") for kind in ("csr", "coo", "dok", "lil", "dia")),
    ],
)
def test_every_container_gives_the_same_numbers(make, numbers):
    table = read(make(GENOTYPES))
    np.testing.assert_array_equal(numbers(table), GENOTYPES)
    assert table.samples is None and table.columns is None


def test_masks_and_nullable_gaps_become_nan(numbers):
    masked = np.ma.masked_equal(GENOTYPES, 2)
    expected = np.where(GENOTYPES == 2, np.nan, GENOTYPES)
    for source in (masked, da.from_array(masked, 2), pd.DataFrame(expected).astype("Int8")):
        np.testing.assert_array_equal(numbers(read(source)), expected)


def test_an_array_is_not_copied_and_needs_no_heavy_library():
    script = """
import sys, numpy as np
from dppflow.io.problem import read_problem
X = np.ones((3, 2), np.int8)
assert read_problem(X, np.ones(3)).X.values is X
assert not {"dask", "xarray", "zarr", "scipy", "fsspec"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (np.ones((2, 2), complex), "Complex data not supported"),
        (np.empty((0, 3)), r"0 sample\(s\)"),
        (np.empty((3, 0)), r"0 feature\(s\) \(shape=\(3, 0\)\) while a minimum of 1 is required"),
        ([[1, 2], [3]], "different lengths"),
        (3.0, "single"),
        (pd.DataFrame({"a": [1, np.inf]}, ["p", "q"]), "infinite value at row 'q', column 'a'"),
        (pd.DataFrame({"a": [1, 2], "b": [3, "x"]}), "'x' at row 1, column 'b'"),
        (pd.DataFrame({"a": pd.date_range("2024", periods=2)}), "column 'a'.*not numbers"),
    ],
)
def test_unusable_values_are_named(source, message):
    with pytest.raises(DataError, match=message):
        read(source, name="X")


def test_a_large_sparse_matrix_is_made_dense_a_block_at_a_time():
    matrix = scipy.sparse.coo_array(([5.0, 7.0], ([3, 999], [4, 99_999])), shape=(1000, 100_000))
    values = read(matrix).values
    assert np.prod(values.chunksize) <= 2**21
    assert (values[3, 4].compute(), values[-1, -1].compute(), values[3, 5].compute()) == (5, 7, 0)


@pytest.mark.parametrize("version", [2, 3])
def test_a_bare_zarr_array_is_lazy_and_keeps_its_type(version, tmp_path, numbers):
    zarr.create_array(tmp_path / "g.zarr", data=GENOTYPES, chunks=(2, 2), zarr_format=version)
    with dask.config.set(scheduler=never):
        table = read(tmp_path / "g.zarr")
    assert table.lazy and table.values.dtype == np.int8
    np.testing.assert_array_equal(numbers(table), GENOTYPES)


@pytest.mark.parametrize("chunks", [None, {}])
def test_zarr_2s_default_fill_value_does_not_mask_genotype_0(chunks, tmp_path, numbers):
    path = tmp_path / "g.zarr"
    group = zarr.open_group(path, zarr_format=2)
    dims = {"_ARRAY_DIMENSIONS": ["sample", "snp"]}
    group.create_array("g", data=GENOTYPES, fill_value=0, attributes=dims)
    opened = xr.open_zarr(path, consolidated=False, chunks=chunks)
    assert opened["g"].isnull().any(), "xarray no longer masks, so the repair can go"
    raw = xr.open_zarr(path, consolidated=False, chunks=chunks, mask_and_scale=False)
    for source in (path, path / "g", group, opened, opened["g"], opened["g"].T, raw):
        np.testing.assert_array_equal(numbers(read(source)), GENOTYPES)
    assert raw["g"].attrs["_FillValue"] == 0
    group.create_array("f", data=GENOTYPES / 2, fill_value=0, attributes=dims)
    assert "missing values too" in read(xr.open_zarr(path, consolidated=False)["f"]).notes[0]


@pytest.mark.parametrize("version", [2, 3])
def test_packed_integers_are_unpacked(version, tmp_path, numbers):
    values = np.array([[1000.0, 1000.5], [np.nan, 990.25]])
    packing = {"dtype": "int16", "scale_factor": 0.25, "add_offset": 1000.0, "_FillValue": -999}
    path = tmp_path / "t.zarr"
    data = xr.Dataset({"t": (("a", "b"), values)})
    data.to_zarr(path, zarr_format=version, encoding={"t": packing})
    for source in (path, xr.open_zarr(path), xr.open_zarr(path, mask_and_scale=False)):
        np.testing.assert_array_equal(numbers(read(source)), values)


@pytest.mark.parametrize("variable", ["call_genotype", "call_dosage"])
def test_sgkit(variable, tmp_path, same):
    expected = pd.DataFrame(GENOTYPES.astype(float), list("abcd"), ["rs1", "rs2", "rs3"])
    expected.iloc[1, 1] = np.nan
    calls = np.stack([GENOTYPES.T > 0, GENOTYPES.T > 1], axis=2).astype(np.int8)
    calls[1, 1] = -1
    dims = ("variants", "samples", "ploidy")
    data = xr.Dataset({"call_genotype": (dims, calls), "call_genotype_mask": (dims, calls < 0)})
    data["sample_id"] = ("samples", expected.index.to_numpy())
    data["variant_id"] = ("variants", expected.columns.to_numpy())
    if variable == "call_dosage":
        data[variable] = (dims[:2], expected.fillna(-1).to_numpy(np.float32).T)
    data.to_zarr(tmp_path / "g.zarr", zarr_format=2)
    for source in (tmp_path / "g.zarr", data, data.chunk(2)):
        same(read(source), expected)


def test_a_corrupt_chunk_and_an_absent_one(tmp_path, numbers):
    zarr.create_array(tmp_path / "g.zarr", data=GENOTYPES, chunks=(2, 3))
    chunk = tmp_path / "g.zarr/c/1/0"
    chunk.write_bytes(b"rubbish")
    with pytest.raises(DataError, match=r"\[2:4, 0:3\] of .*g\.zarr.*corrupt"):
        numbers(read(tmp_path / "g.zarr"))
    chunk.unlink()
    assert "lacks 1 of its 2 chunks" in read(tmp_path / "g.zarr").notes[0]


@pytest.mark.parametrize(
    ("shape", "chunks", "message"),
    [
        ((10**9, 10**9), (10, 10), "which needs .* GB"),
        ((10**6, 10**6), (10**6, 10**6), "chunks of"),
    ],
)
def test_an_absurd_store_is_refused_at_once(shape, chunks, message, tmp_path):
    zarr.create_array(tmp_path / "y.zarr", shape=shape, chunks=chunks, dtype="f4")
    with pytest.raises(DataError, match=message):
        read(tmp_path / "y.zarr")


def test_tiny_chunks_are_read_many_to_a_task(tmp_path):
    zarr.create_array(tmp_path / "y.zarr", shape=(100, 10**6), chunks=(100, 1), dtype="f4")
    assert read(tmp_path / "y.zarr").values.npartitions <= 1024


def test_a_movie_is_flattened_in_c_order_whichever_axis_is_time(numbers):
    movie = xr.DataArray(np.arange(24).reshape(2, 3, 4), dims=("time", "y", "x"))
    for source in (movie, movie.transpose("y", "x", "time").chunk(2)):
        table = read(source, samples_in="time")
        assert (table.grid.dims, table.grid.shape) == (("y", "x"), (3, 4))
        np.testing.assert_array_equal(numbers(table), np.arange(24).reshape(2, 12))


@given(st.lists(st.integers(0, 39), min_size=1, max_size=60), st.sampled_from([1, 3, 17, 40]))
def test_lazy_rows_are_selected_as_numpy_does(rows, height):
    values = np.arange(120).reshape(40, 3)
    taken = take_rows(da.from_array(values, (height, 2)), np.array(rows))
    assert taken.chunks[1] == (2, 1)
    np.testing.assert_array_equal(taken.compute(scheduler="synchronous"), values[rows])
