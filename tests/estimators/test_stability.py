import dask.array as da
import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Ridge

from dppflow import DPP, DPPCV, DataError, load, simulate, stability_selection
from dppflow.estimators.stability import complementary_halves, false_selection_bound
from dppflow.io.problem import read_problem


@pytest.fixture(scope="module")
def data():
    return simulate(100, 150, 60, s=5, k=12, rank=2, b=1.0)


@pytest.mark.parametrize("model", [DPP(), DPPCV(search="paper"), DPPCV()], ids=repr)
def test_the_true_supports_are_stable_and_little_else(data, model):
    result = stability_selection(model.fit(data.X, data.Y), data.X, data.Y, n_subsamples=20)
    assert model.stability_ is result
    assert result.stable_predictors[:5].all()
    assert result.stable_responses[:12].sum() >= 11
    assert result.stable_predictors[5:].sum() <= 1
    assert result.stable_responses[12:].sum() <= 1


def test_frequencies_are_those_of_separate_fits_to_the_halves(data):
    result = stability_selection(DPP(2).fit(data.X, data.Y), data.X, data.Y, n_subsamples=6)
    halves = complementary_halves(read_problem(data.X, data.Y), 3, np.random.default_rng(0))
    fits = [DPP(2).fit(data.X[rows], data.Y[rows]) for rows in halves]
    predictors = np.mean([fit.selected_predictors_ for fit in fits], axis=0)
    responses = np.mean([fit.selected_responses_ for fit in fits], axis=0)
    assert np.abs(result.predictor_frequency - predictors).sum() < 0.05 * predictors.sum()
    assert result.response_frequency == pytest.approx(responses)


def test_chunks_column_order_and_saving_change_nothing(data, tmp_path):
    X = pd.DataFrame(data.X).add_prefix("x")
    model = DPP(2).fit(X, data.Y)
    expected = stability_selection(model, X, data.Y, n_subsamples=4)
    model.save(tmp_path / "model.zarr")
    loaded = load(tmp_path / "model.zarr")
    stored = loaded.stability_
    Y = da.from_array(data.Y, chunks=(40, 17))
    for found in (stored, stability_selection(loaded, X.iloc[:, ::-1], Y, n_subsamples=4)):
        np.testing.assert_array_equal(found.predictor_frequency, expected.predictor_frequency)
        np.testing.assert_array_equal(found.response_frequency, expected.response_frequency)
        assert found.predictor_bound == expected.predictor_bound


def test_halves_are_complementary_and_keep_groups_whole(data):
    groups = np.arange(100) % 11
    problem = read_problem(data.X, data.Y, groups=groups)
    halves = complementary_halves(problem, 5, np.random.default_rng(0))
    for first, second in zip(halves[::2], halves[1::2], strict=True):
        assert len(set(groups[first])) == len(set(groups[second])) == 5
        assert not set(groups[first]) & set(groups[second])
        assert len(first) == np.isin(groups, groups[first]).sum()


def test_the_bound():
    # Selecting √(0.8 p) at a threshold of 0.9 allows one false selection.
    assert false_selection_bound(np.full(500, 20 / 500), 0.9) == pytest.approx(1.0)
    assert false_selection_bound(np.ones(10), 0.6) == 10


def test_bad_input_is_named(data):
    X, Y = data.X, data.Y
    model = DPP(2).fit(X, Y)
    for message, arguments, options in [
        ("even number", (X, Y), {"n_subsamples": 5}),
        ("above 0.5", (X, Y), {"threshold": 0.5}),
        ("150 predictors", (X[:, 1:], Y), {}),
        ("60 responses", (X, Y[:, 1:]), {}),
        ("same covariates", (X, Y), {"covariates": X[:, :1]}),
        ("only 2 groups", (X, Y), {"groups": np.arange(100) % 2}),
        ("has 2 samples", (X[:5], Y[:5]), {}),
    ]:
        with pytest.raises(DataError, match=message):
            stability_selection(model, *arguments, **options)
    with pytest.raises(DataError, match="not Ridge"):
        stability_selection(Ridge(), X, Y)
    with pytest.raises(NotFittedError):
        stability_selection(DPP(), X, Y)
