"""What all three rivals share with DPP: inputs, labels, storage and edge cases."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.utils.estimator_checks import check_estimator

from dppflow import DataError, DPPWarning, load, simulate
from dppflow.baselines import EEA, IEEA, TSVD
from dppflow.cli import main

each_rival = pytest.mark.parametrize("rival", [TSVD, EEA, IEEA])
quiet = pytest.mark.filterwarnings("ignore::dppflow.DPPWarning")


@pytest.fixture(scope="module")
def data():
    return simulate(150, 12, 10, s=4, k=5, rank=2, b=1.5, random_state=2)


@each_rival
def test_a_strong_signal_is_recovered(rival, data):
    model = rival(2).fit(data.X, data.Y)
    np.testing.assert_allclose(model.coef_.T, data.B @ data.V.T, atol=0.4)
    assert model.selected_predictors_[:4].all()
    assert model.selected_predictors_[4:].sum() <= 2


@each_rival
def test_a_labelled_model_is_saved_loaded_and_reported(rival, data, tmp_path):
    X = pd.DataFrame(data.X).add_prefix("snp").add_prefix("id", axis=0)
    Y = pd.DataFrame(data.Y, index=X.index).add_prefix("gene")
    model = rival(2).fit(X, Y[::-1])
    model.save(tmp_path / "model.zarr")
    loaded = load(tmp_path / "model.zarr")
    assert (type(loaded), loaded.get_params()) == (rival, model.get_params())
    expected = rival(2).fit(data.X, data.Y).predict(data.X)
    pd.testing.assert_frame_equal(
        loaded.predict(X.iloc[:, ::-1]), pd.DataFrame(expected, Y.index, Y.columns)
    )
    assert main(["report", str(tmp_path / "model.zarr"), "-o", str(tmp_path / "report.html")]) == 0
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert rival.__name__ in page
    assert "snp0" in page


@each_rival
def test_units_offsets_and_covariates_change_nothing(rival, data):
    rng = np.random.default_rng(0)
    age, units = rng.normal(50, 10, (150, 1)), np.geomspace(1e-3, 1e3, 12)
    effect = rng.normal(size=(1, 10))
    plain = rival(2).fit(data.X, data.Y, covariates=age)
    X, Y = data.X * units + 100, data.Y + 7 + age @ effect
    moved = rival(2).fit(X, Y, covariates=age)
    np.testing.assert_allclose(moved.coef_ * units, plain.coef_, atol=1e-6)
    np.testing.assert_allclose(
        Y - moved.predict(X, covariates=age),
        data.Y - plain.predict(data.X, covariates=age),
        atol=1e-5,
    )


def test_missing_values_are_reported_and_bias_nothing():
    rng = np.random.default_rng(0)
    X, Y = rng.normal(size=(2, 1500, 4))
    Y[:, 0] += 2 * X[:, 0] + X[:, 1]
    Y[np.abs(X[:, 0]) > 1, 0] = X[3, 2] = Y[-1] = np.nan
    with pytest.warns(DPPWarning):
        model = EEA(1).fit(da.from_array(X, chunks=700), Y)
    assert len(model.warnings_) == 3
    np.testing.assert_allclose(model.coef_[0, :2], [2, 1], atol=0.15)


@quiet
@each_rival
@settings(max_examples=15)
@given(st.integers(2, 9), st.integers(1, 6), st.integers(1, 6), st.sampled_from([None, 1, 3, 9]))
def test_tiny_tied_data_give_a_finite_model(rival, n, p, m, rank):
    rng = np.random.default_rng([n, p, m])
    X, Y = rng.integers(0, 2, (n, p), dtype=np.int8), rng.integers(0, 3, (n, m))
    X[:, -1] = X[:, 0]
    model = rival(rank).fit(X, Y)
    assert model.rank_ <= min(n - 1, p, m)
    np.testing.assert_allclose(model.predict(X).mean(axis=0), Y.mean(axis=0), atol=1e-9)


@quiet
def test_scikit_learn_accepts_the_frame():
    results = check_estimator(EEA(1), on_fail=None, on_skip=None)
    assert {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"} == {}


def test_data_beyond_memory_are_refused_unread():
    data = simulate(200_000, 400_000, 100, chunks=20_000)
    with pytest.raises(DataError, match=r"TSVD works in memory, and needs about 3,841\.0 GB"):
        TSVD().fit(data.X, data.Y)


@pytest.mark.parametrize("rank", [0, 2.5, True, "2"])
def test_a_bad_rank_is_refused(rank, data):
    with pytest.raises(DataError, match=r"rank is .* whole number"):
        EEA(rank).fit(data.X, data.Y)
