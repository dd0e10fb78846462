import pickle
import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.exceptions import NotFittedError
from sklearn.metrics import r2_score

from dppflow import DPP, DataError
from tests import models
from tests.models import by_hand, frames, quietly


def test_each_container_comes_back_as_its_own_kind():
    X, Y, _ = frames()
    model, expected = models.plain(), by_hand(models.plain(), X)
    pd.testing.assert_frame_equal(model.predict(X), pd.DataFrame(expected, Y.index, Y.columns))
    kinds = [
        (X.to_numpy(), np.ndarray),
        (sparse.csr_array(X.to_numpy()), np.ndarray),
        (da.from_array(X.to_numpy(), chunks=(7, 5)), da.Array),
        (xr.DataArray(X), xr.DataArray),
        (xr.DataArray(X).T, xr.DataArray),
    ]
    for source, kind in kinds:
        predicted = model.predict(source)
        assert isinstance(predicted, kind)
        assert_allclose(np.asarray(predicted), expected)
    lazy = model.predict(xr.DataArray(X).chunk(9))
    assert lazy.chunks is not None
    assert_allclose(lazy.sel(sample="s7", response="=1+1"), expected[7, 3])


def test_a_vector_gives_vectors_and_an_empty_model_the_means():
    X, Y, _ = frames()
    predicted = models.vector().predict(X)
    assert predicted.index.equals(X.index) and predicted.std() > 0
    assert models.vector().coef_.shape == (12,)
    assert_allclose(predicted, by_hand(models.vector(), X))
    for source in (X, da.from_array(X.to_numpy(), chunks=7)):
        assert_allclose(np.asarray(models.empty().predict(source)), np.tile(Y.mean(), (60, 1)))


@settings(max_examples=15)
@given(st.permutations(range(13)), st.integers(1, 13), st.integers(15, 60), st.booleans())
def test_predictors_are_found_by_label_in_any_order_and_chunking(order, across, down, lazy):
    X = frames()[0]
    source = xr.DataArray(X.assign(extra=99.0).iloc[:, order], dims=("sample", "marker"))
    source = source.chunk({"sample": down, "marker": across}) if lazy else source
    assert_allclose(models.plain().predict(source), by_hand(models.plain(), X))


def test_a_grid_comes_back_in_shape():
    X, Y, _ = frames()
    expected = models.as_grid(models.plain().predict(X))
    xr.testing.assert_allclose(models.gridded().predict(X), expected)
    xr.testing.assert_allclose(models.gridded().predict(xr.DataArray(X).chunk(7)), expected)
    assert_allclose(models.gridded().predict(X.to_numpy()), expected)
    turned = models.as_grid(Y).transpose("x", "sample", "y").isel(y=[2, 0, 3, 1])
    assert models.gridded().score(X, turned) == pytest.approx(models.plain().score(X, Y))


def test_a_grid_of_predictors_is_matched_by_its_dimensions():
    X, Y, _ = frames()
    images = xr.DataArray(X.to_numpy().reshape(60, 3, 4), dims=("sample", "y", "x"))
    model = quietly(DPP(2), images, Y.to_numpy())
    assert_allclose(model.predict(images.transpose("sample", "x", "y")), by_hand(model, X))
    with pytest.raises(DataError, match="y 3 × x 4"):
        model.predict(X.to_numpy().reshape(60, 4, 3))


def test_only_the_chunks_of_selected_predictors_are_read():
    X, Y, _ = frames()
    wide = X.join(pd.DataFrame(np.zeros((60, 200)), X.index).add_prefix("z"))
    model = quietly(DPP(2), wide, Y)
    shuffled = wide.sample(frac=1, axis=1, random_state=0)
    read = set()

    def spy(block, block_id=None):
        read.add(block_id[1])
        return block

    values = da.from_array(shuffled.to_numpy(), chunks=(-1, 4)).map_blocks(spy, meta=np.empty(0))
    source = xr.DataArray(values, [("sample", X.index), ("marker", shuffled.columns)])
    predicted = model.predict(source)
    assert not read
    assert_allclose(predicted, by_hand(model, wide))
    assert read == set(shuffled.columns.get_indexer(wide.columns[model.selected_predictors_]) // 4)


@pytest.mark.parametrize("wrap", [lambda X: X, lambda X: xr.DataArray(X).chunk(4)])
def test_gaps_take_the_training_means_and_infinity_is_named(wrap):
    X = frames()[0]
    gappy = X.copy()
    gappy.loc["s9", "$x$"] = np.nan
    model = models.plain()
    assert_allclose(model.predict(wrap(gappy)), by_hand(model, gappy.fillna(X.mean())))
    with pytest.raises(DataError, match=r"infinite.*'s9'.*'\$x\$'"):
        np.asarray(model.predict(wrap(gappy.fillna(np.inf))))


def test_covariates_are_coded_and_matched_as_in_the_fit():
    X, _, covariates = frames()
    model = models.with_covariates()
    coded = np.column_stack([covariates.age, covariates.batch == "a", covariates.batch == "b"])
    expected = by_hand(model, X) + coded @ model.covariate_coef_.T
    assert_allclose(model.predict(X, covariates=covariates.iloc[::-1, ::-1]), expected)
    assert_allclose(model.predict(xr.DataArray(X).chunk(7), covariates=covariates), expected)
    assert_allclose(model.scores(X), X @ model.predictor_weights_)
    with pytest.raises(DataError, match="'age', 'batch'"):
        model.predict(X)


def test_unsuitable_input_is_refused():
    X, Y, _ = frames()
    with pytest.raises(NotFittedError):
        DPP().predict(X)
    with pytest.raises(DataError, match=r"lacks 1 .*'=1\+1'"):
        models.plain().predict(X.drop(columns="=1+1"))
    with pytest.raises(DataError, match="11 features"):
        models.plain().predict(X.to_numpy()[:, 1:])
    with pytest.raises(DataError, match="19 responses"):
        models.plain().score(X, Y.to_numpy()[:, 1:])
    with pytest.raises(DataError, match="sample_weight"):
        models.plain().score(X, Y, -np.ones(60))


@pytest.mark.parametrize("chunks", [None, (7, 6)])
def test_score_is_scikit_learns_on_what_is_observed(chunks):
    X, Y, _ = frames()
    model, rng = models.plain(), np.random.default_rng(1)
    weights, predicted = rng.uniform(size=60), by_hand(model, X)
    gappy = Y.assign(y3=2.5).mask(rng.uniform(size=Y.shape) < 0.2)
    expected = [
        r2_score(column[seen], predicted[seen, j], sample_weight=weights[seen]) * (name != "y3")
        for j, (name, column) in enumerate(gappy.items())
        for seen in [column.notna().to_numpy()]
    ]
    observed = xr.DataArray(gappy.iloc[::-1, ::-1], dims=("sample", "gene"))
    if chunks:
        observed = observed.chunk(dict(zip(observed.dims, chunks, strict=True)))
    assert model.score(X, observed, weights) == pytest.approx(np.mean(expected))
    assert model.score(X, Y[:40], join="inner") == pytest.approx(r2_score(Y[:40], predicted[:40]))


def test_score_survives_a_large_offset():
    X, Y, _ = frames()
    score = quietly(DPP(2), X, Y + 1e8).score(X, Y + 1e8)
    assert score == pytest.approx(models.plain().score(X, Y), abs=1e-6)


def test_a_second_fit_leaves_nothing_of_the_first():
    X, Y, _ = frames()
    model = pickle.loads(pickle.dumps(models.gridded()))
    quietly(model, X.to_numpy()[:, :6], Y.to_numpy()[:, :3])
    assert model.predict(np.ones((2, 6))).shape == (2, 3)
    assert not hasattr(model, "feature_names_in_")


def test_nothing_but_coef_builds_the_full_matrix():
    rng = np.random.default_rng(0)
    X, Y = rng.normal(size=(20, 4000)), rng.normal(size=(20, 4000))
    Y[:, :50] += 5 * X[:, :1]
    model = quietly(DPP(1), X, Y)
    assert model.rank_ == 1
    model._repr_html_()  # so that imports are not counted
    tracemalloc.start()
    try:
        model.predict(X), model.score(X, Y), model.to_xarray(), model._repr_html_(), dir(model)
        assert tracemalloc.get_traced_memory()[1] < 4000 * 4000 * 8 / 10
    finally:
        tracemalloc.stop()
