"""Y as a map sees it: working responses, made anew from each block for the current design."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dppflow.core.arrays import Floats, Indices
from dppflow.core.columns import check_finite
from dppflow.core.loci.noise import Design, Heritability, unit, without
from dppflow.core.loci.robust import Directions, Working, working_responses
from dppflow.core.loci.scan import Side
from dppflow.core.loci.tails import score_inflation
from dppflow.io.table import Table
from dppflow.routes.pairs.columns import Samples, fetch, joined
from dppflow.runners.serial import Runner
from dppflow.runners.totals import Parts, Rows

LEAST_FREEDOM = 3  # a response with less beyond the design is not tested
# The factors leave each response this share of its variance at least, as in R's factanal. A
# duplicated response would otherwise be a factor of its own with no noise.
_UNIQUENESS = 0.005
_ROUNDING = 1e-20  # the share of a sum of squares that subtracting a fit can leave


@dataclass(frozen=True)
class Reader:
    samples: Samples
    missing: int | None
    coordinates: Indices

    def working(
        self, block: NDArray[Any], design: Design, loci: Directions | None = None
    ) -> Working:
        values = self.samples.read(block, self.missing)
        return working_responses(values, design.whitening.scale, design.scaled, loci)


@dataclass(frozen=True)
class Question:
    """What a survey asks of every response. Vectors are whitened, and of norm one."""

    design: Design  # the covariates, the loci and the factors
    covariates: Design
    loci: Floats
    factors: Floats
    gram: bool
    directions: Directions | None = None  # of the loci, for the working responses
    heritability: Heritability | None = None
    rival_responses: Indices | None = None  # in order; each is scored with a marker of its own
    rivals: NDArray[np.float32] | None = None  # those markers, in rows


@dataclass(frozen=True)
class Survey:
    """Scores are in units of each response's noise. An untestable response has zeros."""

    noise: Floats  # standard deviations, in the units of Y
    freedom: Floats
    scores: Floats  # loci × responses
    variances: Floats  # of the scores, as missing values and skew widen them
    loadings: Floats  # factors × responses
    rival_scores: Floats
    log_likelihoods: Floats | None  # of each heritability
    gram: Floats | None  # of the scaled responses, less the covariates
    n_missing: Indices
    observed: Floats  # the share of the responses that each sample has

    @property
    def weights(self) -> Floats:
        return 1 / np.where(self.noise > 0, self.noise, np.inf)


@dataclass(frozen=True)
class Residuals:
    """The responses less the covariates, the factors and the loci's estimated effects."""

    design: Design  # of the working responses
    nuisance: Design  # the covariates and the factors
    loci: Floats
    effects: Floats  # loci × responses, in the units of Y
    weights: Floats  # zero for a response that cannot be tested

    def side(self, reader: Reader, block: NDArray[Any], columns: Indices | slice) -> Side:
        values = self.design.whitening.decorrelate(reader.working(block, self.design).values)
        values -= self.loci @ self.effects[:, columns]
        values = unit(without(self.nuisance.whitened, values) * self.weights[columns])[0]
        return Side(np.ascontiguousarray(values.T, np.float32), reader.coordinates[columns])


class Responses:
    def __init__(self, runner: Runner, Y: Table, samples: Samples, coordinates: Indices) -> None:
        self.runner, self.table = runner, Y
        self.reader = Reader(samples, Y.missing, coordinates)
        self.handle = runner.share(self.reader)

    def stored(self, responses: Indices) -> NDArray[Any]:
        return fetch(self.runner, "Fetching responses", self.table, responses)

    def survey(self, question: Question) -> Survey:
        found = self._sweep("Scoring loci", _survey_block, question)
        return Survey(
            found["noise"],
            found["freedom"],
            found["scores"].T,
            found["variances"].T,
            found["loadings"].T,
            found["rivals"],
            found["likelihoods"].T if question.heritability is not None else None,
            found.get("gram"),
            found["missing"],
            found["observed"] / self.table.shape[1],
        )

    def combine(self, design: Design, weights: Floats) -> Floats:
        """The whitened working responses times ``weights``, which is responses × traits."""
        found = self._sweep("Projecting responses", _combine_block, design, weights)
        return design.whitening.decorrelate(found["traits"])

    def terms(self, Z: Floats, features: Floats, effects: sparse.csc_array) -> Floats:
        """Each response's fit to Z on its observed samples, less ``features @ effects``."""
        return self._sweep("Fitting covariates", _terms_block, Z, features, effects)["terms"].T

    def _sweep(self, label: str, step: Any, *args: Any) -> dict[str, Any]:
        shared = map(self.runner.share, args)
        return joined(
            self.runner.sweep_columns(label, self.table.values, step, self.handle, *shared)
        )


def _squares(M: Floats) -> Floats:
    return np.einsum("ij,ij->j", M, M)


def _survey_block(block: NDArray[Any], columns: slice, reader: Reader, asked: Question) -> Parts:
    if block.dtype.kind == "f":
        check_finite(block, 0, np.arange(columns.start, columns.stop), "Y")
    design, whitening = asked.design, asked.design.whitening
    working = reader.working(block, design, asked.directions)
    scaled = without(asked.covariates.scaled, working.values)
    values = without(asked.covariates.whitened, whitening.decorrelate(scaled))
    residuals, loadings = without(design.whitened, values), asked.factors.T @ values
    freedom = working.observed - design.scaled.shape[1]
    squares, whole = _squares(residuals), _squares(values)
    tested = (freedom >= LEAST_FREEDOM) & (whole > _ROUNDING * _squares(working.values))
    freedom = np.maximum(freedom, LEAST_FREEDOM).astype(float)
    squares = np.maximum(squares, _UNIQUENESS * _squares(loadings) + 1e-12 * whole)
    noise = np.where(tested, np.sqrt(squares / freedom), 0.0)
    weights = 1 / np.where(tested, noise, np.inf)

    yield "noise", Rows([noise])
    yield "freedom", Rows([freedom])
    scores = asked.loci.T @ values * weights
    skewed = score_inflation(asked.loci, residuals, scores)
    yield "scores", Rows([scores.T])
    yield "variances", Rows([(working.variances * skewed).T])
    yield "loadings", Rows([(loadings * weights).T])
    yield "missing", Rows([len(values) - working.observed])
    yield "observed", working.present
    rivals = np.zeros(0)
    if asked.rival_responses is not None and asked.rivals is not None:
        inside = slice(*np.searchsorted(asked.rival_responses, [columns.start, columns.stop]))
        own = asked.rival_responses[inside] - columns.start
        rivals = np.einsum("ji,ij->j", asked.rivals[inside], residuals[:, own]) * weights[own]
    yield "rivals", Rows([rivals])
    if asked.heritability is not None:
        likelihoods = asked.heritability.log_likelihoods(residuals) * tested
        yield "likelihoods", Rows([likelihoods.T.astype(np.float32)])
    if asked.gram:
        # No response weighs so much that it could be a factor by itself: half the noise's edge.
        heaviest = max((1 + np.sqrt(len(reader.coordinates) / design.freedom)) ** 2 / 2, 1.0)
        scaled *= weights / np.sqrt(
            np.maximum((1 + _squares(loadings) / np.where(tested, squares, 1.0)) / heaviest, 1.0)
        )
        yield "gram", scaled @ scaled.T


def _combine_block(
    block: NDArray[Any], columns: slice, reader: Reader, design: Design, weights: Floats
) -> Parts:
    yield "traits", reader.working(block, design).values @ weights[columns]


def _terms_block(
    block: NDArray[Any],
    columns: slice,
    reader: Reader,
    Z: Floats,
    features: Floats,
    effects: sparse.csc_array,
) -> Parts:
    values = reader.samples.read(block, reader.missing) - features @ effects[:, columns]
    missing = np.isnan(values)
    terms = np.linalg.lstsq(Z, np.where(missing, 0.0, values))[0]
    for response in np.flatnonzero(missing.any(axis=0)):
        seen = ~missing[:, response]
        if seen.any():
            centre = Z[seen].mean(axis=0)[1:]  # a level that is never seen then gets no effect
            y = values[seen, response]
            slopes = np.linalg.lstsq(Z[seen, 1:] - centre, y - y.mean(), rcond=1e-10)[0]
            terms[:, response] = np.r_[y.mean() - centre @ slopes, slopes]
        else:
            terms[0, response] = np.nan
    yield "terms", Rows([terms.T])
