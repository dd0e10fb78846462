"""Opening a problem for a scan or a map."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dppflow.core.arrays import Floats, Indices, Mask
from dppflow.core.linalg import orthonormal
from dppflow.core.mixed.null import LEAST_FREEDOM
from dppflow.core.mixed.relatedness import (
    ancestry_axes,
    identical_samples,
    learn_shares,
    membership,
)
from dppflow.core.wording import counted
from dppflow.errors import DataError
from dppflow.io.problem import Problem
from dppflow.routes.pairs.coding import Coding
from dppflow.routes.pairs.columns import chromosomes, coordinates, fetch
from dppflow.routes.pairs.kinships import (
    KEPT_BYTES,
    Division,
    Kinships,
    Products,
    typical_responses,
)
from dppflow.routes.pairs.moments import is_common, read_moments
from dppflow.routes.preprocessing import unpenalised_terms
from dppflow.runners.serial import Runner

MOST_DENSE = 2_500  # samples; a decomposition then takes two seconds, for each chromosome
_TYPICAL = 4096  # markers, which show a population of 2% of the samples


@dataclass(frozen=True)
class Study:
    """X and Y, with what one pass has learnt of X. Arrays have an entry for each of its columns."""

    runner: Runner
    problem: Problem
    Z: Floats  # the intercept and the centred covariates; then any axes that the kinship lacks
    coding: Coding
    sd: Floats
    frequency: Floats  # NaN unless X holds genotypes
    n_missing: Indices
    tested: Mask
    chromosomes: Indices  # −1 if unknown
    coordinates: Indices
    response_coordinates: Indices
    span: tuple[float, float] | None  # the doses at frequencies of 0 and 1, if X holds genotypes
    kinship: Kinships  # called with an entry of ``left_out``, or None for the whole genome
    left_out: Indices  # the part of the genome that each marker's kinship lacks, or −1
    label: str  # of the kinship
    individuals: Indices | None  # labels that samples with identical genotypes share
    notes: tuple[str, ...]

    @property
    def mean(self) -> Floats:
        return self.coding.mean

    @property
    def genotypes(self) -> bool:
        return self.span is not None

    def stored(self, markers: Indices) -> NDArray[Any]:
        return fetch(self.runner, "Fetching markers", self.problem.X, markers)

    def centred(self, markers: Indices) -> Floats:
        return self.coding.centred(self.stored(markers), markers)

    @cached_property
    def ancestry(self) -> Floats:
        """Genotype components that the whole genome follows, and that Z does not already have."""
        n = len(self.Z)
        if self.kinship.products is None:
            return np.zeros((n, 0))
        common = np.flatnonzero(self.kinship.products.weights)
        common = common[np.argsort(self.coordinates[common], kind="stable")]
        markers = self.centred(common[:: len(common) // _TYPICAL + 1])
        if self.individuals is None:
            return ancestry_axes(markers)
        markers = markers[np.unique(self.individuals, return_index=True)[1]]
        axes = ancestry_axes(markers - markers.mean(axis=0))[self.individuals]
        return orthonormal(axes - axes.mean(axis=0))


def open_study(
    runner: Runner,
    problem: Problem,
    *,
    kinship: Any = "auto",
    maf: float = 0.0,
    max_missing: float = 1.0,
) -> Study:
    """Make the first pass over X. The options are those of ``scan``."""
    X, Z, notes = problem.X, unpenalised_terms(problem), list[str]()
    n, p = X.shape
    if n - orthonormal(Z).shape[1] < LEAST_FREEDOM + 1:
        raise DataError(
            f"With {counted(n, 'sample')}, the intercept and covariates leave too little to tell "
            "an effect from noise. Use more samples or fewer covariates."
        )
    at_X, at_Y = coordinates(X, problem.Y)
    numbers = chromosomes(X)
    division = Division.of(numbers, at_X, 1)
    dense = kinship == "auto" and n <= MOST_DENSE
    by_part = 4 * n * n * len(np.unique(division.parts)) <= KEPT_BYTES
    parts = (division.parts if by_part else np.zeros(p, dtype=np.intp)) if dense else None
    moments = read_moments(runner, X, Z, parts)
    tested = moments.varies & (moments.n_missing <= max_missing * n)
    tested &= ~(np.minimum(moments.frequency, 1 - moments.frequency) < maf)
    if not tested.any():
        raise DataError(
            f"No column of {X.name} varies beyond what the covariates explain, so there is "
            "nothing to map. Check that it is the right table."
        )
    products, fixed, label, individuals = None, [], "none", None
    weights = 1 / np.where(is_common(moments.sd, n), moments.sd, np.inf)
    if dense and moments.span is not None and weights.any():
        whole = sum(each.astype(float) for each in moments.products.values())
        kept = moments.products if by_part else {}
        products = Products(runner, X, moments.coding, weights, division, kept, whole)
        label = "other segments" if division.segments else "other chromosomes"
        individuals = identical_samples(whole, np.count_nonzero(weights), numbers.max() + 1)
    groups = None if problem.groups is None else np.unique(problem.groups, return_inverse=True)[1]
    if individuals is not None:
        fixed.append(membership(individuals))
        notes.append(
            f"{n:,} samples have only {individuals.max() + 1:,} different genotypes. Those with "
            "identical genotypes were modelled as replicates."
        )
    if groups is not None and 0 < groups.max() < n - 1:
        fixed.append(membership(groups))
        label = "groups" if label == "none" else label
    sources = fixed if products is None else [products.whole, *fixed]
    shares = [1.0]
    if len(sources) > 1:
        shares = learn_shares(sources, typical_responses(runner, problem.Y, Z), Z)
    return Study(
        runner,
        problem,
        Z,
        moments.coding,
        moments.sd,
        moments.frequency,
        moments.n_missing,
        tested,
        numbers,
        at_X,
        at_Y,
        moments.span,
        Kinships(n, products, fixed, shares),
        np.full(p, -1) if products is None else division.parts,
        label,
        individuals,
        tuple(notes),
    )
