import csv
import errno
import tracemalloc
from pathlib import Path

import dask.array as da
import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st

from dppflow import DataError, read
from dppflow.io.atomic import atomic_output
from dppflow.io.convert import convert
from dppflow.io.frames import read_frame
from dppflow.io.stores.rechunking import copy_in_regions
from dppflow.io.writing import write_array, write_csv

FORMULAS = ["=1+1", "+a", "-a", "@a", "'=b"]


@pytest.mark.parametrize("file", ["t.csv", "t.tsv.gz", "t.zarr"])
@pytest.mark.parametrize("remote", [False, True])
def test_what_is_written_reads_back(file, remote, frame, tmp_path, same):
    location = f"{'memory://' * remote}{tmp_path}/{file}"
    write_array(frame, location, overwrite=False)
    with pytest.raises(DataError, match=r"already exists.*--overwrite"):
        write_array(frame, location, overwrite=False)
    write_array(xr.DataArray(2 * frame).chunk(sample=(1, 3, 2), dim_1=3), location, overwrite=True)
    same(read(location), 2 * frame)
    system, folder = fsspec.core.url_to_fs(location.removesuffix(file))
    assert len(system.ls(folder)) == 1


def test_no_cell_is_a_formula_and_labels_survive(tmp_path):
    table = pd.DataFrame({"name": FORMULAS[::-1], "=weight": np.arange(-5.0, 0)}, FORMULAS)
    write_csv(table, tmp_path / "t.csv", overwrite=False)
    header, *rows = csv.reader((tmp_path / "t.csv").read_text().splitlines())
    text = [*header, *(cell for row in rows for cell in row[:2])]
    assert not any(cell.startswith(tuple("=+-@")) for cell in text)
    assert rows[0][2] == "-5.0"
    pd.testing.assert_frame_equal(read_frame(tmp_path / "t.csv"), table)


def test_an_unlabelled_matrix_of_whole_numbers_keeps_every_row(tmp_path):
    values = np.array([[1, 7], [2, 0], [3, 1], [4, 5], [5, 2]])
    write_array(values, tmp_path / "t.csv", overwrite=False)
    np.testing.assert_array_equal(read(tmp_path / "t.csv", ids=False).values, values)


def test_xarray_opens_a_movie_in_its_shape(tmp_path):
    movie = xr.DataArray(np.arange(24.0).reshape(2, 3, 4), {"x": list("abcd")}, ("t", "y", "x"))
    write_array(movie.rename("movie").chunk(2), tmp_path / "a.zarr", overwrite=False)
    convert(movie.transpose("y", "x", "t"), tmp_path / "b.zarr", samples_in="t")
    for file in ("a.zarr", "b.zarr"):
        xr.testing.assert_equal(xr.open_dataarray(tmp_path / file, engine="zarr"), movie)


@pytest.mark.parametrize("error", [KeyboardInterrupt(), OSError(errno.ENOSPC, "full")])
def test_a_failed_write_leaves_the_old_output_alone(error, tmp_path):
    (tmp_path / "t").write_text("old")
    with pytest.raises(type(error)), atomic_output(tmp_path / "t", overwrite=True) as place:
        Path(place).write_text("new")
        raise error
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


def test_a_folder_that_is_no_store_is_never_replaced(frame, tmp_path):
    (tmp_path / "t.zarr").mkdir()
    (tmp_path / "t.zarr/thesis.tex").touch()
    with pytest.raises(DataError, match="never overwritten"):
        write_array(frame, tmp_path / "t.zarr", overwrite=True)


def test_our_store_with_a_chunk_missing_is_refused(tmp_path):
    convert(np.zeros((4, 4), np.int8), tmp_path / "t.zarr", chunks=(-1, 2))
    (tmp_path / "t.zarr/values/c/0/1").unlink()
    with pytest.raises(DataError, match="lacks 1 of its 2 chunks"):
        read(tmp_path / "t.zarr")


def test_a_store_of_the_first_format_still_reads(same):
    expected = pd.DataFrame([[0, 1, np.nan], [2, 0, 1]], ["007", "s2"], ["rs1", "rs2", "rs3"])
    same(read(Path(__file__).parent / "data/matrix-1.zarr"), expected)


class Target:
    def __init__(self, shape, chunks):
        self.values, self.chunks = np.full(shape, -1), chunks

    def __setitem__(self, region, block):
        assert all(part.start % size == 0 for part, size in zip(region, self.chunks, strict=True))
        self.values[region] = block


@given(st.lists(st.tuples(*[st.integers(1, 7)] * 3), min_size=1, max_size=3), st.integers(8, 100))
def test_any_chunks_become_any_others(tmp_path_factory, axes, cells):
    shape, blocks, chunks = zip(*axes, strict=True)
    values = np.arange(np.prod(shape)).reshape(shape)
    target, seen = Target(shape, chunks), []
    scratch = tmp_path_factory.mktemp("scratch")
    source = da.from_array(values, blocks)
    copy_in_regions(source, target, cells, scratch, lambda block, _: seen.append(block.size))
    np.testing.assert_array_equal(target.values, values)
    assert sum(seen) == values.size
    assert max(seen) <= max(cells, np.prod(blocks))


def test_rows_become_columns_within_the_limit(tmp_path):
    values = np.random.default_rng(0).random((100, 30_000))
    zarr.create_array(tmp_path / "rows.zarr", data=values, chunks=(2, 30_000), compressors=None)
    convert(values[:2, :2], tmp_path / "imports.zarr")
    tracemalloc.start()
    done = convert(tmp_path / "rows.zarr", tmp_path / "t.zarr", memory_limit="8MB")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8e6 and done.chunks[0] == 100
    np.testing.assert_array_equal(zarr.open(tmp_path / "t.zarr/values")[:], values)


def test_text_with_genes_in_rows_is_converted_through_a_scratch_file(tmp_path, monkeypatch, same):
    monkeypatch.setattr("dppflow.io.layouts.text.body._BATCH_CHARACTERS", 300)
    monkeypatch.setattr("dppflow.io.spool.SMALL_CELLS", 10)
    counts = np.random.default_rng(0).choice([0, 1, 2, np.nan], size=(8, 30))
    genotypes = pd.DataFrame(counts).add_prefix("rs").add_prefix("s", axis=0)
    for last, dtype in ((1, "int8"), (0.5, "float64")):
        genotypes.iloc[-1, -1] = last
        genotypes.T.to_csv(tmp_path / "g.csv")
        options = {"samples_in": "columns", "memory_limit": 3000, "overwrite": True}
        assert convert(tmp_path / "g.csv", tmp_path / "g.zarr", **options).dtype == dtype
        same(read(tmp_path / "g.zarr"), genotypes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"memory_limit": "lots"}, "not a size"),
        ({"memory_limit": 100}, r"A block of .*\(2 × 3\) needs .*--memory-limit"),
        ({"chunks": (2,)}, "each axis"),
        ({}, "infinite value at row 3, column 1"),
    ],
)
def test_a_refused_conversion_leaves_nothing(options, message, tmp_path):
    values = np.ones((4, 3))
    values[3, 1] = np.inf
    with pytest.raises(DataError, match=message):
        convert(da.from_array(values, (2, 3)), tmp_path / "t.zarr", **options)
    assert not list(tmp_path.iterdir())
