"""A store gives the same table wherever it lies, and whatever its metadata leave open."""

import shutil
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
import zarr

import dppflow
from dppflow import DataError, read
from dppflow.io.convert import convert
from dppflow.io.sites import Sites
from dppflow.io.space import Space
from dppflow.io.table import Table

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:zarr", "ignore::UserWarning:anndata")
anndata.settings.allow_write_nullable_strings = True
DATA = Path(__file__).parents[1] / "data"
MODEL = Path(__file__).parents[2] / "released/0.1.0/model.zip"


@pytest.mark.parametrize("folder", ["run #2", "why?", "a::b", "[1]*", "100%20", "old.zip"])
def test_any_folder_name_is_written_and_read(folder, study, tmp_path, same):
    path = tmp_path / folder / f"{folder}.zarr"
    convert(study, path)
    assert [each.name for each in tmp_path.iterdir()] == [folder]
    for source in (str(path), path / "values", zarr.open(path, mode="r")):
        same(read(source), study)


@pytest.mark.parametrize("name", ["t.zarr", "t"])
@pytest.mark.parametrize("with_folder", [True, False])
def test_a_zip_of_a_store_or_of_its_folder(name, with_folder, study, tmp_path, same):
    convert(study, tmp_path / "in/t.zarr")
    root = tmp_path / ("in" if with_folder else "in/t.zarr")
    same(read(shutil.make_archive(tmp_path / name, "zip", root)), study)


def test_a_zip_that_is_cut_short_or_has_two_stores_is_refused(study, tmp_path):
    for name in "XY":
        convert(study, tmp_path / f"in/{name}.zarr")
    archive = Path(shutil.make_archive(tmp_path / "t.zarr", "zip", tmp_path / "in"))
    with pytest.raises(DataError, match="several stores"):
        read(archive)
    archive.write_bytes(archive.read_bytes()[:500])
    with pytest.raises(DataError, match=r"as a Zarr store.*complete"):
        read(archive)


def test_stores_on_a_web_server(served, study, tmp_path, same, numbers):
    convert(study, tmp_path / "ours.zarr", chunks=(4, 6))
    shutil.make_archive(tmp_path / "ours.zarr", "zip", tmp_path, "ours.zarr")
    data = xr.Dataset({"Y": study})
    data.to_zarr(tmp_path / "two.zarr", zarr_format=2, encoding={"Y": {"chunks": (4, 6)}})
    shards = {"Y": {"chunks": (4, 3), "shards": (8, 6)}}
    data.to_zarr(tmp_path / "shards.zarr", encoding=shards, consolidated=False)
    anndata.AnnData(study).write_zarr(tmp_path / "cells.zarr")
    for name in ("ours.zarr", "ours.zarr.zip", "two.zarr/", "two.zarr/Y", "cells.zarr"):
        table = read(f"{served}/{name}")
        same(table, study)
        assert not table.notes
    sharded = read(f"{served}/shards.zarr", variable="Y")
    same(sharded, study)
    assert not sharded.notes

    (tmp_path / "two.zarr/Y/1.1").unlink()
    assert "lacks 1 of its 4 chunks" in read(f"{served}/two.zarr").notes[0]
    (tmp_path / "ours.zarr/values/c/1/1").unlink()
    with pytest.raises(DataError, match="lacks the chunk"):
        numbers(read(f"{served}/ours.zarr"))
    with pytest.raises(DataError, match="does not exist"):
        read(f"{served}/absent.zarr")


def test_a_model_opens_from_a_zip_and_a_web_server(served, tmp_path):
    shutil.unpack_archive(MODEL, tmp_path / "model")
    inner = next(path.parent for path in (tmp_path / "model").rglob(".zmetadata"))
    for source in (MODEL, f"{served}/{inner.relative_to(tmp_path)}"):
        np.testing.assert_array_equal(dppflow.load(source).coef_, dppflow.load(inner).coef_)


@pytest.mark.parametrize("version", [2, 3])
def test_stale_consolidated_metadata_hide_no_columns(version, study, tmp_path, same):
    path = tmp_path / "t.zarr"
    xr.Dataset({"Y": study.iloc[:, :6]}).to_zarr(path, zarr_format=version)
    zarr.open_array(path / "Y").append(study.iloc[:, 6:].to_numpy(), axis=1)
    assert "12 entries along 'gene' but 6 labels" in read(path).notes[0]
    zarr.open_array(path / "gene").append(study.columns[6:].to_numpy())
    stale = zarr.open(path, mode="r")
    assert stale["Y"].shape == (8, 6)
    for source in (path, stale, stale["Y"], shutil.make_archive(path, "zip", path)):
        same(read(source), study)
    assert "now has the shape (8, 12)" in read(xr.open_zarr(path)).notes[0]


def test_our_own_store_may_grow(study, tmp_path, numbers):
    convert(study.to_numpy()[:, :6], tmp_path / "t.zarr")
    zarr.open_array(tmp_path / "t.zarr/values").append(study.to_numpy()[:, 6:], axis=1)
    np.testing.assert_array_equal(numbers(read(tmp_path / "t.zarr")), study)


@pytest.mark.parametrize("version", [2, 3])
def test_a_fill_value_of_0_with_an_offset_marks_missing_values(version, tmp_path, numbers):
    values = np.array([[101.0, np.nan], [100.5, 130.0]])
    packing = {"dtype": "uint8", "scale_factor": 0.5, "add_offset": 100.0, "_FillValue": 0}
    path = tmp_path / "t.zarr"
    xr.Dataset({"t": (("a", "b"), values)}).to_zarr(
        path, zarr_format=version, encoding={"t": packing}
    )
    for source in (path, xr.open_zarr(path), xr.open_zarr(path, mask_and_scale=False)):
        np.testing.assert_array_equal(numbers(read(source)), values)


def test_packed_dosages_keep_their_zeros_with_a_warning(tmp_path, numbers):
    path = tmp_path / "t.zarr"
    attributes = {"_ARRAY_DIMENSIONS": ["a", "b"], "scale_factor": 0.5}
    stored = np.array([[0, 1], [4, 0]], np.uint8)
    zarr.open_group(path, zarr_format=2).create_array("t", data=stored, attributes=attributes)
    for source in (path, xr.open_zarr(path, consolidated=False)):
        np.testing.assert_array_equal(numbers(read(source)), stored / 2)
        assert "missing_value=0" in read(source).notes[0]


def described(sites):
    parts = (sites.chromosome, sites.position, sites.effect_allele, sites.other_allele)
    return [None if each is None else each.tolist() for each in parts]


@pytest.mark.parametrize("alleles", [(), (["A", "GT", "."] * 4, ["C", "G", "T"] * 4)])
def test_sites_are_kept_through_convert_and_xarray(alleles, study, tmp_path, same):
    sites = Sites.of(["1", "X", "."] * 4, range(12), *alleles)
    table = Table(study.to_numpy(), "X", study.index, study.columns, sites=sites)
    convert(table, tmp_path / "a.zarr")
    convert(xr.open_dataarray(tmp_path / "a.zarr").T, tmp_path / "b.zarr")
    for source in (tmp_path / "a.zarr", tmp_path / "b.zarr", xr.open_zarr(tmp_path / "b.zarr")):
        same(read(source), study)
        assert described(read(source).sites) == described(sites)


def test_families_voxels_and_codes_are_kept_through_convert(study, tmp_path, same):
    people = pd.MultiIndex.from_arrays([["007", "f2"] * 4, study.index], names=["FID", "IID"])
    space = Space((2, 3, 4), np.diag([2.0, -2.0, 1.5, 1.0]), np.arange(12) * 2, 4)
    known = {"people": people, "space": space, "codes_known": True}
    convert(Table(study.to_numpy(), "Y", study.index, study.columns, **known), tmp_path / "a.zarr")
    convert(tmp_path / "a.zarr", tmp_path / "b.zarr")
    assert read(tmp_path / "b.zarr").codes_known
    for table in (read(tmp_path / "b.zarr"), read(xr.open_zarr(tmp_path / "b.zarr"))):
        same(table, study)
        assert table.people.equals(people) and table.space.code == 4
        np.testing.assert_array_equal(table.space.coordinates, space.coordinates)


def test_a_store_of_the_second_format_still_reads(same):
    table = read(DATA / "matrix-2.zarr")
    same(table, pd.DataFrame([[0, 1, np.nan], [2, 0, 1]], ["007", "s2"], ["rs1", "rs2", "rs3"]))
    assert described(table.sites) == [["1", "1", "X"], [5, 70, 9], ["A", "GT", "C"], list("CGT")]


@pytest.mark.parametrize("layout", [np.array, scipy.sparse.csr_matrix, scipy.sparse.csc_matrix])
@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_backed_anndata_is_read_as_it_is_in_memory(layout, mode, study, tmp_path, same):
    data = anndata.AnnData(study, layers={"old": study.to_numpy()})
    data.X = layout(study.to_numpy())
    data.raw = data.copy()
    data.write_h5ad(tmp_path / "t.h5ad")
    backed = anndata.read_h5ad(tmp_path / "t.h5ad", backed=mode)
    expected = study.rename(index=str.upper, columns=str.upper)
    backed.obs_names, backed.var_names = expected.index, expected.columns
    backed.layers["old"], backed.layers["new"] = study.to_numpy() + 1, study.to_numpy() + 2
    assert read(backed).lazy
    same(read(backed), expected)
    same(read(backed, variable="old"), expected + 1)
    same(read(backed, variable="new"), expected + 2)
    same(read(backed, variable="raw/X"), study.set_axis(expected.index))
    same(read(backed[2:5]), expected[2:5])


def test_anndatas_genes_keep_their_positions(study, tmp_path):
    data = anndata.AnnData(study)
    data.var["chromosome"] = pd.Categorical(["chr1", "chr2", None] * 4)
    data.var["start"], data.var["end"], data.var["strand"] = range(1, 13), 99, ["+", "-"] * 6
    data.write_h5ad(tmp_path / "t.h5ad")
    data.write_zarr(tmp_path / "t.zarr")
    for source in (data, tmp_path / "t.h5ad", tmp_path / "t.zarr"):
        chromosome, position, *_ = described(read(source).sites)
        assert chromosome == ["1", "2", ""] * 4 and position[:4] == [1, 99, 3, 99]
