"""What earlier releases stored still opens, and what they computed is still computed."""

import pickle
import shutil
from functools import cache
from io import StringIO
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import dppflow
from dppflow.estimators.loading import from_xarray
from tests.released.fits import ESTIMATORS, MAPS, fit, inputs, map_inputs

WITH_MAPS = Path(__file__).with_name("0.2.1")


@pytest.fixture(scope="module", params=["0.1.0", "0.2.1"])
def folder(request):
    return Path(__file__).with_name(request.param)


@pytest.fixture(scope="module")
def pickled(folder):
    return pickle.loads((folder / "estimators.pickle").read_bytes())


@cache
def results(folder):
    return dict(np.load(folder / "results.npz"))


def check_predictions(model, folder, name):
    X, _, keywords = inputs(folder, name)
    np.testing.assert_allclose(model.coef_, results(folder)[f"{name}.coef"], atol=1e-12)
    np.testing.assert_allclose(model.predict(X, **keywords), results(folder)[f"{name}.predicted"])


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_pickled_estimator_predicts_saves_and_reports(pickled, folder, name, tmp_path):
    model = pickled[name]
    check_predictions(model, folder, name)
    check_predictions(from_xarray(model.to_xarray()), folder, name)
    model.save(tmp_path / "model.zarr")
    check_predictions(dppflow.load(tmp_path / "model.zarr"), folder, name)
    assert len(model.table("components")) == model.rank_
    assert type(model).__name__ in model._repr_html_()
    assert clone(model).get_params() == model.get_params()


@pytest.mark.parametrize("name", ["paper_covariates", "auto_covariates"])
def test_stability_selection_runs_on_a_pickled_estimator(pickled, folder, name):
    model = pickle.loads(pickle.dumps(pickled[name]))
    before = model.table("stability")
    X, Y, keywords = inputs(folder, name)
    dppflow.stability_selection(model, X, Y, n_subsamples=10, **keywords)
    after = model.table("stability")
    assert list(after.columns) == list(before.columns)
    assert model.stability_.stable_predictors[:4].all()


def test_a_saved_model_opens(folder, tmp_path):
    shutil.unpack_archive(folder / "model.zip", tmp_path / "model.zarr")
    model = dppflow.load(tmp_path / "model.zarr")
    check_predictions(model, folder, "auto_covariates")
    assert model.stability_ is not None


@pytest.mark.parametrize("name", [name for name in ESTIMATORS if "auto" not in name])
def test_the_published_methods_give_the_same_results(folder, name):
    np.testing.assert_allclose(fit(folder, name).coef_, results(folder)[f"{name}.coef"], atol=1e-6)


@pytest.mark.parametrize("name", ["auto", "auto_covariates"])
def test_the_default_gives_nearly_the_same_results(folder, name):
    """The default may improve between releases, but on so clear a signal it has little room."""
    golden = results(folder)[f"{name}.coef"]
    assert np.linalg.norm(fit(folder, name).coef_ - golden) < 0.05 * np.linalg.norm(golden)


def test_a_checkpoint_is_refused(folder, tmp_path):
    copy = shutil.copytree(folder / "checkpoint", tmp_path / "checkpoint")
    with pytest.raises(dppflow.DataError, match=folder.name):
        dppflow.DPP(2).fit(*inputs(folder, "dpp")[:2], checkpoint=copy)


def check_map(model, name):
    X, _, keywords = map_inputs(WITH_MAPS, name)
    expected = np.load(WITH_MAPS / "map_results.npz")[f"{name}.predicted"]
    np.testing.assert_allclose(model.predict(X, **keywords), expected)
    for table in ("loci", "sets", "pairs"):
        stored = pd.read_csv(WITH_MAPS / f"{table}.csv")
        found = pd.read_csv(StringIO(model.table(table).to_csv(index=False)))[stored.columns]
        assert found.empty == (name == "map_empty")
        if not found.empty:
            pd.testing.assert_frame_equal(found, stored)
    assert "DPPMap" in model._repr_html_()


@pytest.mark.parametrize("name", MAPS)
def test_a_pickled_map_keeps_its_tables_and_can_be_saved_and_refitted(name, tmp_path):
    model = pickle.loads((WITH_MAPS / "maps.pickle").read_bytes())[name]
    check_map(model, name)
    model.save(tmp_path / "model.zarr")
    check_map(dppflow.load(tmp_path / "model.zarr"), name)
    X, Y, keywords = map_inputs(WITH_MAPS, name)
    before, after = (
        set(each.table("pairs").query("q < 1e-3")["predictor"])
        for each in (model, clone(model).fit(X, Y, **keywords))
    )
    assert before == after


def test_a_saved_map_opens(tmp_path):
    shutil.unpack_archive(WITH_MAPS / "map.zip", tmp_path / "model.zarr")
    check_map(dppflow.load(tmp_path / "model.zarr"), "map")
