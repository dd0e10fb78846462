"""Opening a problem for a map."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dppflow.core.arrays import Floats, Indices, Mask
from dppflow.core.folds import make_fold
from dppflow.core.wording import counted
from dppflow.errors import DataError
from dppflow.io.labels import listing_at
from dppflow.io.problem import Problem
from dppflow.routes.pairs.columns import Samples, chromosomes, coordinates
from dppflow.routes.pairs.markers import Markers
from dppflow.routes.pairs.responses import LEAST_FREEDOM, Responses, Survey
from dppflow.routes.preprocessing import missing_value_notes, split_terms, unpenalised_terms
from dppflow.runners.serial import Runner

MOST_SAMPLES = 10_000  # each round decomposes n × n matrices, which takes minutes at this size
_TYPICAL = 1024  # markers, whose median score is then known to 7%
_MATRICES = 12  # of n × n, held at once
# With fewer predictors, each can be a term of the model, and their "kinship" would be the signal.
FEWEST_FOR_KINSHIP = 200
# Of the usual squared distance between two samples' genotypes: siblings are at a half.
_SAME_INDIVIDUAL = 0.05


@dataclass(frozen=True)
class PairStudy:
    runner: Runner
    problem: Problem
    X: Markers
    Y: Responses
    Z: Floats  # the intercept and the centred covariates
    groups: Indices | None  # where some hold several individuals
    chromosomes: Indices  # of the markers; −1 if unknown
    notes: list[str]

    @cached_property
    def marker_coordinates(self) -> Indices:
        """Of the markers that vary, in order."""
        return np.sort(self.X.coding.coordinates[self.X.coding.weight > 0])

    @cached_property
    def typical_markers(self) -> Floats:
        """Common ones from all along the genome, centred."""
        common = np.flatnonzero(self.X.common)
        return self.X.centred(common[:: len(common) // _TYPICAL + 1])

    @property
    def relatedness(self) -> Floats | None:
        """The markers' kinship matrix, if there are enough of them."""
        if self.X.products is None or np.count_nonzero(self.X.common) < FEWEST_FOR_KINSHIP:
            return None
        return self.X.products / self.X.shares.sum()

    def offsets(
        self, B: Floats, V: Floats, S: sparse.coo_array, incomplete: Mask
    ) -> tuple[Floats, Floats]:
        """The intercepts and the covariates' effects that go with the coefficients B Vᵀ + S."""
        # What X explains of a complete response follows from X's own fit to Z.
        partial = incomplete[S.col]
        markers = np.union1d(np.flatnonzero(B.any(axis=1)), S.row[partial])
        X = self.X.centred(markers) + self.X.coding.mean[markers]
        places = markers.searchsorted(S.row[partial]), S.col[partial]
        private = sparse.csc_array((S.data[partial], places), shape=(len(markers), S.shape[1]))
        effects = sparse.vstack([sparse.csc_array(V.T), private], format="csc")
        terms = self.Y.terms(self.Z, np.hstack([X @ B[markers], X]), effects)
        return split_terms(self.problem, terms - (self.X.terms @ S) * ~incomplete)

    def data_notes(self, survey: Survey) -> list[str]:
        notes = [*self.notes]
        rows = self.problem.X.shape[0] / len(self.Z)  # for each individual
        counts = (
            (rows * each).round().astype(int) for each in (self.X.n_missing, survey.n_missing)
        )
        notes += missing_value_notes(self.problem, *counts)
        untested = (survey.noise == 0) & (survey.n_missing < len(self.Z))
        if untested.any():
            Y, columns = self.problem.Y, np.flatnonzero(untested)
            notes.append(
                f"{counted(len(columns), 'column')} of {Y.name} could not be tested, being "
                f"constant or observed in too few samples: {listing_at(Y.columns, columns)}."
            )
        return notes


def check_shape(problem: Problem) -> None:
    if (n := problem.X.shape[0]) > MOST_SAMPLES:
        raise DataError(
            f"A map models how every two samples are related, and can take {MOST_SAMPLES:,} of "
            f"them, not {n:,}. Map a part of the samples, or use DPPCV, which has no such limit."
        )


def open_pairs(runner: Runner, problem: Problem) -> PairStudy:
    """Make the first pass over X. Rows of one group with the same genotypes become one sample."""
    (n, p), m = problem.X.shape, problem.Y.shape[1]
    runner.require(8 * _MATRICES * n * n, f"A map of {n:,} samples")
    runner.require(8 * 64 * m, f"A map of {m:,} responses")
    at_X, at_Y = coordinates(problem.X, problem.Y)
    Z, samples, notes = unpenalised_terms(problem), Samples(), list[str]()
    groups = None if problem.groups is None else np.unique(problem.groups, return_inverse=True)[1]

    def read_markers() -> Markers:
        fold = make_fold(Z, True, np.arange(len(Z)), np.arange(0))
        if fold.n_free < LEAST_FREEDOM + 1:
            raise DataError(
                f"With {counted(len(Z), 'sample')}, the intercept and covariates leave too little "
                "to tell an effect from noise. Use more samples or fewer covariates."
            )
        kinship = p >= FEWEST_FOR_KINSHIP or groups is not None
        return Markers(runner, problem.X, samples, fold, at_X, kinship=kinship)

    X = read_markers()
    if not X.count:
        raise DataError(
            f"No column of {problem.X.name} varies beyond what the covariates explain, so there is "
            "nothing to map. Check that it is the right table."
        )
    if groups is not None and X.products is not None:
        count, individuals = _individuals(X.products, groups)
        if count < n:
            samples = Samples(individuals)
            Z, groups = samples.read(Z), groups[np.unique(individuals, return_index=True)[1]]
            X = read_markers()
            notes.append(
                f"Samples of one group with the same predictors were averaged: {n:,} samples are "
                f"{count:,} individuals."
            )
        if len(np.unique(groups)) in (1, len(groups)):
            groups = None
    Y = Responses(runner, problem.Y, samples, at_Y)
    return PairStudy(runner, problem, X, Y, Z, groups, chromosomes(problem.X), notes)


def _individuals(products: Floats, groups: Indices) -> tuple[int, Indices]:
    own = products.diagonal()
    same = own[:, None] + own - 2 * products < _SAME_INDIVIDUAL * 2 * own.mean()
    count, labels = connected_components(same & (groups[:, None] == groups), directed=False)
    return count, labels.astype(np.intp)
