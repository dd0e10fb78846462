import subprocess

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from dppflow import DPP, DataError, read
from dppflow.io.convert import convert
from dppflow.io.founders import markers_of
from dppflow.io.problem import read_problem
from dppflow.io.sex import on_x, x_covariates


@pytest.fixture
def probabilities():
    values = np.random.default_rng(0).dirichlet([0.3] * 3, (30, 4))
    coords = {
        "sample": [f"s{at}" for at in range(30)],
        "marker": ["m1", "m:2", "m3", "m4"],
        "founder": ["B6", "AJ", "NOD"],
        "chromosome": ("marker", ["1", "1", "2", "X"]),
        "position": ("marker", [10, 20, 5, 7]),
        "sex": ("sample", ["F", "M"] * 15),
    }
    return xr.DataArray(values, coords, ("sample", "marker", "founder"), name="p")


@pytest.mark.parametrize("form", ["array", "doses", "dask", "zarr", "h5netcdf", "scipy", "store"])
@pytest.mark.parametrize("order", [(0, 2, 1), (2, 1, 0)])
def test_a_marker_is_a_range_of_columns(form, order, probabilities, tmp_path, numbers):
    source = probabilities.transpose(*np.array(probabilities.dims)[list(order)])
    if form in ("h5netcdf", "scipy"):
        source.to_netcdf(source := tmp_path / "p.nc", engine=form)
    elif form == "zarr":
        source.to_zarr(source := tmp_path / "p.zarr", zarr_format=2)
    elif form == "store":
        convert(source, source := tmp_path / "p.zarr")
    else:
        source = {"array": source, "doses": 2 * source, "dask": source.chunk(2)}[form]
    table = read(source)
    np.testing.assert_allclose(numbers(table), 2 * probabilities.values.reshape(30, 12))
    assert table.founders == ("B6", "AJ", "NOD") and table.columns[4] == "m:2:AJ"
    labels, sites = markers_of(table)
    assert list(labels) == ["m1", "m:2", "m3", "m4"] and list(sites.position) == [10, 20, 5, 7]
    assert on_x(table).tolist() == [False] * 9 + [True] * 3
    assert x_covariates(table.take(np.array([3, 0, 1]))).tolist() == [[1], [0], [1]]
    assert table.take_columns(np.arange(3, 9)).founders
    assert not table.take_columns(np.arange(1, 7)).founders


def test_predict_finds_markers_and_founders_by_name(probabilities):
    Y = probabilities.values[:, 1] @ [[3.0, 1], [0, 0], [-2, 1]] + 0.1 * np.eye(30, 2)
    model = DPP(1, lam=1e-2).fit(probabilities, Y)
    turned = probabilities[:, ::-1, ::-1].transpose("founder", "sample", "marker")
    np.testing.assert_allclose(model.predict(turned), model.predict(probabilities))


def test_a_model_from_before_founders_were_known(probabilities, monkeypatch):
    X = probabilities.drop_vars(["chromosome", "sex"]).transpose("sample", "founder", "marker")
    Y = probabilities.values[:, 1] @ [[3.0, 1], [0, 0], [-2, 1]] + 0.1 * np.eye(30, 2)
    with monkeypatch.context() as patch:
        patch.setattr("dppflow.io.reading.with_founders", lambda cube, name: cube)
        model = DPP(1, lam=1e-2).fit(X, Y)
        expected = model.predict(X)
    np.testing.assert_allclose(model.predict(X), expected)


def test_what_adds_up_to_no_genotype_is_refused(probabilities):
    with pytest.raises(DataError, match="add up to between"):
        read(probabilities[:, :, :2])


def test_r_qtl2_s_genotypes_become_alleles(written_by_r, tmp_path):
    script = """
    certain <- function(states, calls, marker) {
      array(outer(calls, states, "==") * 1, c(3, length(states), 1), list(1:3 + 10, states, marker))
    }
    probs <- function(...) structure(list(...), class = c("calc_genoprob", "list"))
    f2 <- probs(
      `1` = certain(c("SS", "SB", "BB"), c("SB", "BB", "SS"), "a"),
      X = certain(c("SS", "SB", "BS", "BB", "SY", "BY"), c("BY", "SB", "BB"), "b")
    )
    saveRDS(structure(f2, pmap = list(`1` = c(a = 1.5), X = c(b = 2))), "f2.rds")
    saveRDS(probs(`1` = certain(c("AA", "AB"), c("AB", "AA", "AB"), "a")), "bc.rds")
    saveRDS(probs(`1` = certain(c("A", "B", "C"), c("C", "A", "B"), "a")), "alleles.rds")
    """
    subprocess.run(["Rscript", "-"], input=script, text=True, cwd=tmp_path, check=True)
    Y = pd.Series([1.0, 2, 3], pd.Index(["13", "12", "11"], name="id"))
    f2 = read_problem(tmp_path / "f2.rds", Y).X
    assert f2.values.tolist() == [[1, 1, 0, 2], [0, 2, 1, 1], [2, 0, 0, 2]]
    assert list(f2.columns) == ["a:S", "a:B", "b:S", "b:B"]
    assert list(markers_of(f2)[1].position) == [1_500_000, 2_000_000]
    assert x_covariates(f2).tolist() == [[1, 0], [0, 0], [0, 1]]
    assert read(tmp_path / "bc.rds").values.tolist() == [[1, 1], [2, 0], [1, 1]]
    alleles = read(tmp_path / "alleles.rds")
    assert alleles.values.tolist() == [[0, 0, 2], [2, 0, 0], [0, 2, 0]]
    assert x_covariates(alleles) is None
