import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dppflow import DPP, DPPCV, DataError
from dppflow.model.summary import summarize
from tests import models
from tests.models import frames


def test_weights_times_loadings_are_the_coefficients():
    X, Y, _ = frames()
    model = models.plain()
    coef = pd.DataFrame(model.coef_, Y.columns, X.columns).stack()
    coef = coef[coef != 0]
    listed = model.table("coefficients").set_index(["response", "predictor"]).coefficient
    assert_allclose(listed[coef.index], coef)
    assert len(listed) == len(coef)
    pairs = model.table("responses").merge(model.table("predictors"), on="component")
    pairs["raw"] = pairs.weight * pairs.loading
    pairs["scaled"] = pairs.standardized_weight * pairs.standardized_loading
    sums = pairs.groupby(["response", "predictor"]).sum().loc[coef.index]
    assert_allclose(sums.raw, coef)
    assert_allclose(sums.scaled, coef * X.std(ddof=0)[coef.index.get_level_values(1)].to_numpy())


def test_components_describe_the_scores():
    model = models.plain()
    table, spread = model.table("components"), model.scores(frames()[0]).std(ddof=0)
    assert_allclose(table.strength, spread)
    assert_allclose(table.share, spread**2 / np.sum(spread**2))
    assert list(table.top_predictor) == list(model.table().groupby("component").predictor.first())


def test_a_grids_responses_have_their_coordinates():
    table = models.gridded().table("responses")
    loadings = models.gridded().response_loadings_.reshape(4, 5, 2)
    for row in table.itertuples():
        assert row.loading == loadings[int(row.y), "vwxyz".index(row.x), row.component - 1]


def test_covariates_and_candidates_are_listed():
    model = models.with_covariates()
    effects = model.table("covariates").set_index(["term", "response"]).effect
    assert_allclose(effects["(intercept)"], model.intercept_)
    assert_allclose(effects["batch[b]"], model.covariate_coef_[:, 2])
    assert model.table("cv").query("chosen").lam.item() == model.lam_


@pytest.mark.parametrize("name", ["predictors", "responses", "components", "coefficients"])
def test_the_empty_models_tables_keep_their_columns(name):
    table = models.empty().table(name)
    assert table.empty
    assert list(table) == list(models.plain().table(name))


@pytest.mark.parametrize(
    ("name", "advice"), [("cv", "DPPCV"), ("stability", "--stability"), ("genes", "predictors")]
)
def test_a_table_that_is_not_there_says_how_to_get_one(name, advice):
    with pytest.raises(DataError, match=advice):
        models.plain().table(name)


@pytest.mark.parametrize("model", [DPP(1), DPPCV()])
def test_a_locus_split_over_identical_markers_ranks_by_its_whole_weight(model):
    rng = np.random.default_rng(0)
    genotypes = rng.integers(0, 2, (150, 30)).astype(float)
    X = np.c_[genotypes[:, 1:], np.repeat(genotypes[:, :1], 20, axis=1)]
    X[:, 40:] = 2 - 2 * X[:, 40:]  # the other allele, counted twice
    Y = 2 * genotypes[:, :1] + 0.5 * genotypes[:, 1:2] + rng.normal(size=(150, 12))
    models.quietly(model, X, Y)
    assert model.table("components").top_predictor[0] == 29
    table = model.table("predictors").query("component == 1")
    assert list(table.predictor[:21]) == [*range(29, 49), 0]
    assert list(table.n_identical[:21]) == [20] * 20 + [1]
    assert summarize(model._fitted)["top_predictors"][:2] == ["predictor 29", "predictor 0"]
    assert "predictor 29 (+19), predictor 0" in model._repr_html_()
