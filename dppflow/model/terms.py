"""A map's dominance and interaction effects, which are not linear in X."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from dppflow.core.arrays import Floats, Indices
from dppflow.core.association.terms import Terms
from dppflow.model.fitted import Fitted


@dataclass(frozen=True)
class TermFeatures:
    """The columns of ``Terms`` that have an effect on any response."""

    terms: Terms  # with no sample's contexts
    predictors: Indices  # all columns of the markers that they are made of
    predictor_mean: Floats
    marker: Indices  # of each feature, among those markers
    column: Indices
    mean: Floats

    @classmethod
    def of(cls, fitted: Fitted) -> Self | None:
        findings, effects = fitted.findings, fitted.term_effects
        if findings is None or not len(effects.value):
            return None
        contexts = None if findings.context_mean is None else findings.context_mean[None][:0]
        terms = Terms(len(fitted.founders) or 1, findings.dominance_span, contexts)
        first = _features(fitted)[0]
        markers, marker = np.unique(effects.predictor[first], return_inverse=True)
        predictors = (markers[:, None] + np.arange(terms.width)).ravel()
        centres = fitted.estimate.predictor_mean[predictors]
        return cls(terms, predictors, centres, marker, effects.column[first], effects.mean[first])

    def values(self, doses: Floats, contexts: Floats) -> Floats:
        """Samples × features. Where a call is missing, dominance takes its mean in the fit."""
        terms, gaps = self.terms, np.isnan(doses)
        if terms.contexts is not None:
            terms = replace(terms, contexts=contexts)
        centred = np.where(gaps, 0.0, doses - self.predictor_mean)
        found = np.array(terms.columns(centred, self.predictor_mean))[self.column, :, self.marker].T
        dominance = np.array(terms.names)[self.column] == "dominance"
        return np.where(dominance & gaps[:, self.marker * terms.width], self.mean, found)


def term_loadings(fitted: Fitted) -> sparse.csr_matrix:
    """Responses × features."""
    effects, (first, feature) = fitted.term_effects, _features(fitted)
    shape = fitted.n_responses, len(first)
    return sparse.csr_matrix((effects.value, (effects.response, feature)), shape)


def standard_contexts(fitted: Fitted, covariates: Floats) -> Floats:
    """The interaction's columns among coded covariates, on the scale of the fit."""
    findings = fitted.findings
    if findings is None or findings.interaction is None or fitted.coding is None:
        return covariates[:, :0]
    assert findings.context_mean is not None and findings.context_spread is not None
    contexts = covariates[:, fitted.coding.columns_of(findings.interaction)]
    return np.asarray((contexts - findings.context_mean) / findings.context_spread)


def check_terms(fitted: Fitted) -> None:
    """Raise one of the faults of ``restore`` unless the effects can be applied to new samples."""
    if (features := TermFeatures.of(fitted)) is None:
        return
    contexts = standard_contexts(fitted, np.zeros((1, len(fitted.covariate_names))))
    named = dict(enumerate(features.terms.names))
    if {named.get(column) for column in features.column.tolist()} - {"dominance", "interaction"}:
        raise ValueError("term_effects_column points outside the model")
    if not np.isfinite(features.values(features.predictor_mean[None] * np.nan, contexts)).all():
        raise ValueError("term_effects_mean or map_context_spread does not give finite effects")


def _features(fitted: Fitted) -> tuple[Indices, Indices]:
    """The first of the effects' rows for each feature, and the feature of each row."""
    effects = fitted.term_effects
    keys = effects.column * fitted.n_predictors + effects.predictor
    return np.unique(keys, return_index=True, return_inverse=True)[1:]
