"""What earlier releases stored still opens, and what they computed is still computed."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from sklearn.base import clone

import dppflow
from dppflow.estimators.loading import from_xarray
from tests.released.fits import ESTIMATORS, fit, inputs

FOLDER = Path(__file__).with_name("0.1.0")
RESULTS = np.load(FOLDER / "results.npz")


@pytest.fixture(scope="module")
def pickled():
    return pickle.loads((FOLDER / "estimators.pickle").read_bytes())


def check_predictions(model, name):
    X, _, keywords = inputs(FOLDER, name)
    np.testing.assert_allclose(model.coef_, RESULTS[f"{name}.coef"], atol=1e-12)
    np.testing.assert_allclose(model.predict(X, **keywords), RESULTS[f"{name}.predicted"])


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_pickled_estimator_predicts_saves_and_reports(pickled, name, tmp_path):
    model = pickled[name]
    check_predictions(model, name)
    check_predictions(from_xarray(model.to_xarray()), name)
    model.save(tmp_path / "model.zarr")
    check_predictions(dppflow.load(tmp_path / "model.zarr"), name)
    assert len(model.table("components")) == model.rank_
    assert type(model).__name__ in model._repr_html_()
    assert clone(model).get_params() == model.get_params()


@pytest.mark.parametrize("name", ["paper_covariates", "auto_covariates"])
def test_stability_selection_runs_on_a_pickled_estimator(pickled, name):
    model = pickle.loads(pickle.dumps(pickled[name]))
    before = model.table("stability")
    X, Y, keywords = inputs(FOLDER, name)
    dppflow.stability_selection(model, X, Y, n_subsamples=10, **keywords)
    after = model.table("stability")
    assert list(after.columns) == list(before.columns)
    assert model.stability_.stable_predictors[:4].all()


def test_a_saved_model_opens(tmp_path):
    shutil.unpack_archive(FOLDER / "model.zip", tmp_path / "model.zarr")
    model = dppflow.load(tmp_path / "model.zarr")
    check_predictions(model, "auto_covariates")
    assert model.stability_ is not None


@pytest.mark.parametrize("name", [name for name in ESTIMATORS if "auto" not in name])
def test_the_published_methods_give_the_same_results(name):
    np.testing.assert_allclose(fit(FOLDER, name).coef_, RESULTS[f"{name}.coef"], atol=1e-6)


@pytest.mark.parametrize("name", ["auto", "auto_covariates"])
def test_the_default_gives_nearly_the_same_results(name):
    """The default may improve between releases, but on so clear a signal it has little room."""
    golden = RESULTS[f"{name}.coef"]
    assert np.linalg.norm(fit(FOLDER, name).coef_ - golden) < 0.05 * np.linalg.norm(golden)


def test_a_checkpoint_is_refused(tmp_path):
    folder = shutil.copytree(FOLDER / "checkpoint", tmp_path / "checkpoint")
    with pytest.raises(dppflow.DataError, match=r"0\.1\.0"):
        dppflow.DPP(2).fit(*inputs(FOLDER, "dpp")[:2], checkpoint=folder)
