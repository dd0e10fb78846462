"""Predictions with dominance and interactions, against their formulas written out."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from sklearn.metrics import r2_score

from dppflow import DPP, DataError, DPPWarning
from dppflow.core.loci.findings import TermEffects
from dppflow.estimators.loading import from_xarray
from dppflow.io.sites import Sites
from tests import models
from tests.cli.test_map import MARKERS, write_plink
from tests.maps import S, columns, with_all_findings

_, Y, COVARIATES = models.frames()
RNG = np.random.default_rng(0)
DOSES = pd.DataFrame(RNG.binomial(2, 0.4, (60, 12)).astype(float), Y.index, MARKERS.index[:12])
BATCHES = pd.get_dummies(COVARIATES.batch, dtype=float).to_numpy()[:, 1:]
CONTEXTS = (BATCHES - [0.3, 0.4]) / [0.5, 0.25]
GAPS = np.eye(60, 12, dtype=bool)


def with_terms(X, effects, **changes):
    empty = models.quietly(DPP(2, lam=1e9), X, Y, covariates=COVARIATES)
    scale = {"context_mean": np.array([0.3, 0.4]), "context_spread": np.array([0.5, 0.25])}
    effects = columns(TermEffects, *zip(*effects, strict=True))
    return with_all_findings(empty, term_effects=effects, interaction=1, **scale, **changes), empty


@pytest.fixture(scope="module")
def case():
    """The model, and what it predicts if the calls in ``GAPS`` are missing."""
    effects = [(5, 1, 2, 1.5, 0.45), (2, 3, 2, -1.0, 0), (5, 1, 4, 0.5, 0.45), (5, 2, 8, 2.0, 0)]
    model, empty = with_terms(DOSES, effects, dominance_span=(0.0, 2.0))
    placed = MARKERS[:12]
    sites = Sites.of(placed.chromosome, placed.position, ["A"] * 12, ["G"] * 12)
    model._result = replace(model._fitted, predictor_sites=sites)
    filled = DOSES.mask(GAPS).fillna(DOSES.mean()).to_numpy()
    expected = empty.predict(DOSES, covariates=COVARIATES).to_numpy() + filled @ S
    centred, hybrid = filled - DOSES.mean().to_numpy(), np.where(GAPS, 0.45, DOSES == 1)
    expected[:, 2] += 1.5 * hybrid[:, 5] - centred[:, 2] * CONTEXTS[:, 1]
    expected[:, 4] += 0.5 * hybrid[:, 5]
    expected[:, 8] += 2 * centred[:, 5] * CONTEXTS[:, 0]
    return from_xarray(model.to_xarray()), expected


@pytest.mark.parametrize("chunks", [None, (7, 5), (60, 1)])
def test_predictions_and_scores_add_the_terms(case, chunks):
    model, expected = case
    new = xr.DataArray(DOSES.mask(GAPS).iloc[:, ::-1], dims=("sample", "marker"))
    new = new.chunk(dict(zip(new.dims, chunks, strict=True))) if chunks else new
    predicted = model.predict(new, covariates=COVARIATES)
    assert (predicted.chunks is None) == (chunks is None)
    assert_allclose(predicted, expected)
    assert model.score(new, Y, covariates=COVARIATES) == pytest.approx(r2_score(Y, expected))
    assert model.selected_predictors_[[2, 5]].all() and model.selected_responses_[[2, 4, 8]].all()


def test_a_sample_alone_and_other_alleles_give_the_same_predictions(case, tmp_path):
    model, expected = case
    assert_allclose(model.predict(DOSES.mask(GAPS)[5:6], covariates=COVARIATES[5:6]), expected[5:6])
    write_plink(tmp_path / "flipped.bed", 2 - DOSES.mask(GAPS), "GA")
    with pytest.warns(DPPWarning, match="allele"):
        assert_allclose(model.predict(tmp_path / "flipped.bed", covariates=COVARIATES), expected)


def test_founders_interact_one_by_one_and_tables_name_their_marker():
    coords = {"sample": Y.index, "marker": list("klmn"), "founder": list("ABC")}
    X = xr.DataArray(RNG.dirichlet([1, 1, 1], (60, 4)), coords, list(coords))
    model, empty = with_terms(X, [(3, 3, 2, 1.5, 0), (6, 4, 5, -1.0, 0)])
    doses = 2 * X.to_numpy()
    expected = empty.predict(X, covariates=COVARIATES).to_numpy() + doses.reshape(60, 12) @ S
    centred = doses - doses.mean(axis=0)
    expected[:, 2] += 1.5 * centred[:, 1, 1] * CONTEXTS[:, 0]
    expected[:, 5] -= centred[:, 2, 0] * CONTEXTS[:, 1]
    model._result = replace(model._fitted, predictor_sites=None)
    model = from_xarray(model.to_xarray())
    assert_allclose(model.predict(X[:, ::-1, ::-1], covariates=COVARIATES), expected)
    assert list(model.table("loci").predictor) == ["k", "n"]


@pytest.mark.parametrize(
    ("name", "value"),
    [("term_effects_column", 0), ("term_effects_column", 4), ("term_effects_mean", np.nan)],
)
def test_terms_that_do_not_fit_the_model_are_refused(case, name, value):
    dataset = case[0].to_xarray()
    dataset[name] = (dataset[name].dims, np.full(dataset[name].shape, value))
    with pytest.raises(DataError, match=name):
        from_xarray(dataset)
