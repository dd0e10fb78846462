"""A map's predictions, tables and store."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from sklearn.metrics import r2_score

from dppflow import DataError, load
from dppflow.cli import main
from dppflow.estimators.loading import from_xarray
from tests import models
from tests.maps import S, with_findings
from tests.models import frames


@pytest.fixture(scope="module")
def mapped():
    return with_findings(models.plain())


@pytest.mark.parametrize("make", [models.plain, models.empty, models.gridded])
@pytest.mark.parametrize("chunks", [None, (7, 5)])
def test_private_effects_join_the_shared_ones(make, chunks):
    X, Y, _ = frames()
    model, coef = with_findings(make()), make().coef_ + S.T
    assert_allclose(model.coef_, coef)
    assert np.array_equal(model.selected_predictors_, coef.any(axis=0))
    assert np.array_equal(model.selected_responses_, coef.any(axis=1))
    X = X.mask(np.eye(60, 12, dtype=bool))
    expected = X.fillna(frames()[0].mean()).to_numpy() @ coef.T + model.intercept_
    new = xr.DataArray(X.sample(frac=1, axis=1, random_state=0), dims=("sample", "marker"))
    new = new.chunk(dict(zip(new.dims, chunks, strict=True))) if chunks else new
    assert_allclose(np.asarray(model.predict(new)).reshape(60, 20), expected)
    assert model.score(new, Y) == pytest.approx(r2_score(Y, expected))
    assert model.scores(new).shape == (60, model.rank_)
    assert_allclose(model.table("coefficients").coefficient, coef[coef != 0])


def test_the_tables_name_and_place_what_was_found(mapped):
    assert mapped.table("loci").to_csv(index=False).splitlines() == [
        "locus,predictor,component,n_responses,set_size,log10_bf,chromosome,position,"
        "effect_allele,other_allele",
        "1,<b>x</b>,1,2,1,30.0,1,100,A,G",
        "2,e,,1,2,4.0,X,1000,C,G",
    ]
    assert mapped.table("sets").to_csv(index=False).splitlines()[-1] == "2,g,0.3,,,,G"
    pairs = mapped.table("pairs")
    assert list(pairs)[:7] == ["locus", "predictor", "response", "effect", "se", "q", "shared"]
    assert list(pairs.response) == list(frames()[1].columns[[1, 0, 3]])
    assert pairs.distance.tolist() == [pd.NA, 90, 960]
    assert mapped.table("predictors").set_index("predictor").position["=1+1"].iloc[0] == 200


def test_a_fit_has_no_pairs():
    with pytest.raises(DataError, match="DPPMap"):
        models.plain().table("pairs")


def test_a_map_is_saved_and_shown_whole(mapped, tmp_path, capsys):
    path = str(tmp_path / "map.zarr")
    mapped.save(path)
    for loaded in (load(path), from_xarray(xr.open_zarr(path)), pickle.loads(pickle.dumps(mapped))):
        xr.testing.assert_identical(loaded.to_xarray(), mapped.to_xarray())
        for name in ("loci", "sets", "pairs"):
            pd.testing.assert_frame_equal(loaded.table(name), mapped.table(name))
    assert main(["show", path]) == 0
    shown = capsys.readouterr().out
    assert "3 at a false discovery rate of 5%; 2 within 1 Mb" in shown
    assert "NA" not in shown
    assert main(["show", path, "--table", "loci", "--json"]) == 0
    assert [row["component"] for row in json.loads(capsys.readouterr().out)] == [1, None]
    assert main(["show", path, "--csv", str(tmp_path / "pairs.csv")]) == 0
    assert_allclose(pd.read_csv(tmp_path / "pairs.csv").distance, [np.nan, 90, 960])


@pytest.mark.parametrize(
    ("name", "value"),
    [("pairs_locus", 2), ("sets_predictor", -1), ("sparse_value", np.nan), ("loci_lead", 0.5)],
)
def test_findings_that_do_not_fit_the_model_are_refused(mapped, name, value):
    dataset = mapped.to_xarray()
    dataset[name] = (dataset[name].dims, np.full(dataset[name].shape, value))
    with pytest.raises(DataError, match=name):
        from_xarray(dataset)
