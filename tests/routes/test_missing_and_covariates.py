"""Missing values, covariates, and values that are awkward to compute with."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import KFold

from dppflow import DPP, DPPCV, DPPWarning, simulate
from tests import reference

pytestmark = pytest.mark.filterwarnings("ignore::dppflow.DPPWarning")

ALL = pytest.mark.parametrize(
    "estimator",
    [DPP(tol=1e-12), DPPCV(search="paper", tol=1e-12), DPPCV(tol=1e-12)],
    ids=["plain", "paper", "auto"],
)
DATA = simulate(90, 15, 60, s=4, k=15, rank=2, b=0.7)


def test_missing_values_in_X_are_filled_within_each_fold_and_reported():
    X = np.where(np.random.default_rng(0).random(DATA.X.shape) < 0.1, np.nan, DATA.X + 4)
    with pytest.warns(DPPWarning, match=f"X has {np.isnan(X).sum()} missing values"):
        table = DPPCV(search="paper", tol=1e-14).fit(X, DATA.Y).cv_results_
    for fold, (train, test) in enumerate(KFold(5, shuffle=True, random_state=0).split(X)):
        filled = np.where(np.isnan(X), np.nanmean(X[train], axis=0), X)
        A, intercept = reference.with_intercept(filled[train], DATA.Y[train])
        expected = np.mean((DATA.Y[test] - filled[test] @ A - intercept) ** 2)
        assert table["fold_errors"][4, fold] == pytest.approx(expected, rel=1e-6)


@ALL
def test_missing_values_in_Y_do_not_bias_the_coefficients(estimator):
    data = simulate(400, 15, 60, s=4, k=15, rank=2, b=0.7)
    Y = np.where(np.random.default_rng(0).random(data.Y.shape) < 0.3, np.nan, data.Y + 1000)
    whole = estimator.fit(data.X, data.Y).coef_
    model = estimator.fit(data.X, Y)
    assert np.vdot(model.coef_, whole) / np.vdot(whole, whole) == pytest.approx(1, abs=0.03)
    assert np.sum((model.coef_ - whole) ** 2) < 0.01 * np.sum(whole**2)
    assert_allclose(model.intercept_, 1000, atol=0.3)


def test_missing_values_in_Y_do_not_inflate_the_cross_validated_score():
    data = simulate(400, 15, 60, s=4, k=15, rank=2, b=0.4)
    Y = np.where(np.random.default_rng(0).random(data.Y.shape) < 0.3, np.nan, data.Y)
    incomplete, whole = (DPPCV().fit(data.X, each).cv_results_["r2"].max() for each in (Y, data.Y))
    assert incomplete == pytest.approx(whole, abs=0.015)


@ALL
def test_samples_without_a_response_are_dropped_with_a_note(estimator):
    Y = pd.DataFrame(DATA.Y, index=[f"S{i}" for i in range(90)])
    expected = estimator.fit(np.delete(DATA.X, 7, axis=0), Y.drop("S7")).coef_
    Y = Y.copy()
    Y.loc["S7"] = np.nan
    with pytest.warns(DPPWarning, match="left out: 'S7'"):
        assert_allclose(estimator.fit(DATA.X, Y).coef_, expected)


def test_given_folds_survive_the_loss_of_a_sample():
    Y, fold_of = DATA.Y.copy(), np.arange(90) % 3
    Y[7] = np.nan
    tables = []
    for rows in (np.arange(90), np.delete(np.arange(90), 7)):
        cv = [(fold_of[rows] != k, fold_of[rows] == k) for k in range(3)]
        tables.append(DPPCV(search="paper", cv=cv).fit(DATA.X[rows], Y[rows]).cv_results_)
    assert_allclose(tables[0]["fold_errors"], tables[1]["fold_errors"])


@ALL
def test_a_response_that_is_never_observed_is_predicted_as_nan(estimator):
    Y = DATA.Y.copy()
    Y[:, 3] = np.nan
    with pytest.warns(DPPWarning, match="no values in the columns at position 3"):
        predicted = estimator.fit(DATA.X, Y).predict(DATA.X)
    assert np.flatnonzero(np.isnan(predicted).any(axis=0)).tolist() == [3]


@ALL
def test_covariates_are_unpenalised_and_outside_the_rank(estimator):
    rng = np.random.default_rng(0)
    covariates = pd.DataFrame(
        {"age": DATA.X[:, 9] * 10 + rng.normal(50, 3, 90), "site": rng.choice(list("abc"), 90)}
    )
    coded = pd.get_dummies(covariates).to_numpy(float)
    shift = coded @ rng.normal(size=(4, 60))
    estimator.fit(DATA.X, DATA.Y, covariates=covariates)
    coef, predicted = estimator.coef_, estimator.predict(DATA.X, covariates=covariates)
    estimator.fit(DATA.X, DATA.Y + shift, covariates=covariates)
    assert estimator.rank_ == 2
    assert_allclose(estimator.coef_, coef, atol=1e-5)
    assert_allclose(estimator.predict(DATA.X, covariates=covariates), predicted + shift, atol=1e-4)
    assert_allclose(coded.T @ (DATA.Y - predicted), 0, atol=1e-6)


@ALL
def test_constant_columns_change_nothing(estimator):
    expected = estimator.fit(DATA.X, DATA.Y).coef_
    X, Y = (np.column_stack([M, np.full(90, 0.1), np.zeros(90)]) for M in (DATA.X, DATA.Y))
    model = estimator.fit(X, Y)
    assert_allclose(model.coef_, np.pad(expected, (0, 2)), atol=1e-5)
    assert_allclose(model.intercept_[-2:], [0.1, 0])


@ALL
def test_a_predictor_that_is_constant_in_one_fold_is_harmless(estimator):
    X = np.column_stack([DATA.X, np.arange(90) == 5])
    model = estimator.fit(X, DATA.Y)
    assert model.score(X, DATA.Y) > 0.1
    assert model.cv_results_ is None or model.cv_results_["r2"].max() > 0.1


@ALL
@pytest.mark.parametrize("dtype", [np.int8, np.uint8, bool])
def test_small_integers_do_not_overflow(estimator, dtype):
    X = np.clip(
        DATA.X * 30 + (dtype is np.uint8) * 128, *((0, 255) if dtype is np.uint8 else (-127, 127))
    )
    X = DATA.X > 0 if dtype is bool else X.astype(dtype)
    Y = (DATA.Y * 1000 + 40_000).astype(np.uint16)
    expected = estimator.fit(X.astype(float), Y.astype(float)).coef_
    assert expected.any()
    assert_allclose(estimator.fit(X, Y).coef_, expected, rtol=1e-9)


@ALL
def test_float32_on_a_large_offset_keeps_its_signal(estimator):
    X, Y = ((M + 30_000).astype(np.float32) for M in (DATA.X, DATA.Y))
    expected = estimator.fit(X.astype(float) - 30_000, Y.astype(float) - 30_000).coef_
    assert_allclose(estimator.fit(X, Y).coef_, expected, atol=1e-5)
