"""Whatever happens to a store, it gives the values that were written, a warning or an error."""

import json
import os
import re
import shutil
from pathlib import Path

import anndata
import dask.array as da
import numcodecs
import numpy as np
import pytest
import scipy.sparse
import xarray as xr
import zarr
from distributed import Client

from dppflow import DPP, DataError, read
from dppflow.io.convert import convert

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:zarr", "ignore::UserWarning:anndata")
anndata.settings.allow_write_nullable_strings = True


def by_xarray(study, path, version=3, **encoding):
    encoding = {"Y": {"chunks": (4, 3)} | encoding}
    xr.Dataset({"Y": study}).to_zarr(path, zarr_format=version, encoding=encoding)


def zipped(path):
    return shutil.make_archive(path, "zip", path.parent, path.name)


WAYS = {
    "path": lambda path: path,
    "array's path": lambda path: path / "Y",
    "group": lambda path: zarr.open(path, mode="r"),
    "array": lambda path: zarr.open(path / "Y", mode="r"),
    "xarray": lambda path: xr.open_zarr(path),
    "xarray, inline": lambda path: xr.open_dataset(path, chunks={}, inline_array=True),
    "xarray, after arithmetic": lambda path: xr.open_zarr(path)["Y"] * 1,
    "dask": lambda path: da.from_zarr(str(path / "Y")),
    "dask, inline": lambda path: da.from_zarr(str(path / "Y"), inline_array=True)[:, :],
}


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("way", WAYS)
def test_a_chunk_lost_after_opening_is_an_error_and_before_it_a_warning(
    way, version, study, tmp_path, numbers
):
    path = tmp_path / "t.zarr"
    by_xarray(study, path, version)
    table = read(WAYS[way](path))
    np.testing.assert_array_equal(numbers(table), study)
    assert not table.notes
    (path / ("Y/c/1/2" if version == 3 else "Y/1.2")).unlink()
    with pytest.raises(DataError, match=r"lacks the chunk .*1[./]2.*every worker"):
        numbers(table)
    table = read(WAYS[way](path))
    assert "lacks 1 of its 8 chunks" in table.notes[0]
    assert np.isnan(numbers(table)).sum() == 12
    path.rename(tmp_path / "elsewhere")
    with pytest.raises(DataError, match="every worker"):
        numbers(table)


def test_the_users_own_lazy_array_is_left_as_it_was(study, tmp_path):
    by_xarray(study, tmp_path / "t.zarr")
    opened = xr.open_zarr(tmp_path / "t.zarr")["Y"]
    read(opened)
    (tmp_path / "t.zarr/Y/c/0/0").unlink()
    assert opened.isnull().sum().compute() == 12


@pytest.mark.parametrize(
    "way",
    [
        zipped,
        lambda path: zarr.storage.ZipStore(shutil.make_archive(path, "zip", path), mode="r"),
        lambda path: xr.open_zarr(path, chunks=None),
    ],
)
def test_an_absent_chunk_is_noticed_in_a_zip_and_without_dask(way, study, tmp_path):
    by_xarray(study, tmp_path / "t.zarr")
    (tmp_path / "t.zarr/Y/c/1/2").unlink()
    assert "lacks 1 of its 8 chunks" in read(way(tmp_path / "t.zarr")).notes[0]


def test_shards_are_looked_into(study, tmp_path, numbers):
    path = tmp_path / "t.zarr"
    array = zarr.create_array(path, shape=(8, 12), chunks=(4, 3), shards=(8, 9), dtype="f8")
    array[:, 3:] = study.iloc[:, 3:].to_numpy()
    assert "lacks 2 of its 8 chunks" in read(path).notes[0]
    array[:] = study.to_numpy()
    table = read(path)
    assert not table.notes
    np.testing.assert_array_equal(numbers(table), study)
    (path / "c/0/1").write_bytes(b"")
    for attempt in (lambda: numbers(table), lambda: read(path)):
        with pytest.raises(DataError, match=r"c/0/1 is (empty|cut short)"):
            attempt()
    (path / "c/0/1").unlink()
    with pytest.raises(DataError, match="lacks the chunk"):
        numbers(table)


def test_links_are_followed_and_a_broken_one_is_an_error(study, tmp_path, same):
    path = tmp_path / "t.zarr"
    by_xarray(study, path)
    (path / "Y/c/1").rename(tmp_path / "disk")
    (path / "Y/c/1").symlink_to(tmp_path / "disk")
    (tmp_path / "array").symlink_to(path / "Y")
    for source in (path, tmp_path / "array"):
        same(read(source), study)
        assert not read(source).notes
    shutil.rmtree(tmp_path / "disk")
    with pytest.raises(DataError, match=r"link that leads nowhere: .*c/1"):
        read(path)


@pytest.mark.parametrize(("layout", "part"), [(np.array, "X"), (scipy.sparse.csr_matrix, "X/data")])
def test_anndatas_chunks_are_guarded(layout, part, study, tmp_path, numbers):
    path = tmp_path / "t.zarr"
    anndata.AnnData(layout(study.to_numpy())).write_zarr(path)
    table = read(path)
    assert not table.notes
    for file in (path / part).rglob("0*"):
        if file.is_file():
            file.unlink()
    with pytest.raises(DataError, match="lacks the chunk"):
        numbers(table)
    assert "lacks 1 of its 1 chunks" in read(path).notes[0]


def test_no_flipped_bit_in_any_file_of_our_store_is_read_in_silence(study, tmp_path, numbers):
    path = tmp_path / "t.zarr"
    counts = xr.DataArray((study * 3).astype(np.int8), attrs={"missing_value": 4})
    convert(counts, path, chunks=(8, 8))
    expected, rng, refused = read(path), np.random.default_rng(0), 0
    values = numbers(expected)
    for file in sorted(each for each in path.rglob("*") if each.is_file()):
        whole = file.read_bytes()
        flips = [(rng.integers(len(whole)), 1 << rng.integers(8)) for _ in range(6)]
        flips += [(found.end() - 1, 1) for found in re.finditer(rb'"missing_value": 4', whole)]
        for place, bit in flips:
            flipped = bytearray(whole)
            flipped[place] ^= bit
            file.write_bytes(flipped)
            try:
                table = read(path)
                found = numbers(table)
            except DataError:
                refused += 1
            else:
                np.testing.assert_array_equal(found, values)
                assert table.samples.equals(study.index) and table.columns.equals(study.columns)
        file.write_bytes(whole)
    assert refused > 24  # the four chunks, and some of the metadata


@pytest.mark.parametrize("lost", ["sample/c/0", "sample/zarr.json"])
def test_our_store_does_not_open_without_its_labels(lost, study, tmp_path):
    convert(study, tmp_path / "t.zarr")
    (tmp_path / "t.zarr" / lost).unlink()
    with pytest.raises(DataError, match=r"'sample'.*write it again"):
        read(tmp_path / "t.zarr")


def test_data_that_change_after_opening_are_an_error(study, tmp_path, numbers):
    convert(study, tmp_path / "ours.zarr")
    array = zarr.create_array(tmp_path / "theirs.zarr", data=study.to_numpy(), chunks=(4, 3))
    sparse = zarr.create_array(tmp_path / "filling.zarr", shape=(8, 12), dtype="f8")
    np.save(tmp_path / "t.npy", np.ones((1500, 1500), np.int8))
    for file in tmp_path.rglob("*"):
        os.utime(file, (1e9, 1e9))
    tables = [read(path) for path in sorted(tmp_path.iterdir())]
    convert(study + 1, tmp_path / "ours.zarr", overwrite=True)
    for file in (tmp_path / "ours.zarr").rglob("*"):
        os.utime(file, (1e9, 1e9))  # so that only its stamp tells, as on another machine
    array[0, 0] = sparse[0, 0] = 7
    np.save(tmp_path / "t.npy", np.zeros((1500, 1500), np.int8))
    for table in tables:
        with pytest.raises(DataError, match="has changed since it was opened"):
            numbers(table)


def test_a_store_that_goes_away_in_a_fit_leaves_a_true_checkpoint(tmp_path):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, 5))
    Y = np.outer(X[:, 0], rng.normal(size=30)) * 3 + rng.normal(size=(40, 30))
    path, folder = tmp_path / "Y.zarr", tmp_path / "passes"
    zarr.create_array(path, data=Y, chunks=(40, 10))
    table = read(path)

    def hiding(block, hide):
        if hide and any(folder.glob("pass-*")) and path.exists():
            path.rename(tmp_path / "away")
        return block

    def fit(hide):
        values = table.values.map_blocks(hiding, hide, meta=Y[:0])
        return DPP(1).fit(X, values, checkpoint=folder)

    with pytest.raises(DataError, match="every worker"):
        fit(hide=True)
    (tmp_path / "away").rename(path)
    np.testing.assert_allclose(fit(hide=False).coef_, DPP(1).fit(X, Y).coef_, atol=1e-9)


@pytest.mark.skipif(not Path("/proc/self/cwd").exists(), reason="needs Linux's /proc")
def test_a_worker_process_that_cannot_see_the_store_stops_the_fit(tmp_path, monkeypatch):
    """The path leads elsewhere in each process, as one on a local disk does on each node."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, 5))
    Y = np.outer(X[:, 0], rng.normal(size=30)) * 3 + rng.normal(size=(40, 30))
    zarr.create_array(tmp_path / "Y.zarr", data=Y, chunks=(40, 10))
    (tmp_path / "node").mkdir()
    path, folder = "/proc/self/cwd/Y.zarr", tmp_path / "passes"
    with Client(n_workers=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as client:
        monkeypatch.chdir(tmp_path)
        client.run(os.chdir, tmp_path / "node")
        for source in (path, da.from_zarr(path)):
            with pytest.raises(DataError, match="every worker"):
                DPP(1).fit(X, source, checkpoint=folder if source is path else None)
        client.run(os.chdir, tmp_path)
        resumed = DPP(1).fit(X, path, checkpoint=folder)
    np.testing.assert_allclose(resumed.coef_, DPP(1).fit(X, Y).coef_, atol=1e-9)


@pytest.mark.parametrize("way", ["path", "xarray"])
def test_an_absurd_number_of_chunks_is_refused_at_once(way, tmp_path):
    group = zarr.open_group(tmp_path / "t.zarr")
    options = {"chunks": (1, 1), "dtype": "f4", "dimension_names": ("a", "b")}
    group.create_array("Y", shape=(1000, 10**4), **options)
    zarr.consolidate_metadata(group.store)
    with pytest.raises(DataError, match="10,000,000 chunks of 1 × 1"):
        read(WAYS[way](tmp_path / "t.zarr"))


def test_a_codec_that_unpickles_is_refused(study, tmp_path):
    by_xarray(study, tmp_path / "t.zarr", version=2)
    file = tmp_path / "t.zarr/gene/.zarray"
    codec = {"compressor": numcodecs.Pickle().get_config()}
    file.write_text(json.dumps(json.loads(file.read_text()) | codec))
    with pytest.raises(DataError, match="pickles"):
        read(tmp_path / "t.zarr")
