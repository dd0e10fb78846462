"""Opening a problem for a scan or a map."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dppflow.core.arrays import Floats, Indices, Mask
from dppflow.core.linalg import orthonormal
from dppflow.core.mixed.null import LEAST_FREEDOM
from dppflow.core.mixed.relatedness import (
    SAME,
    ancestry_axes,
    identical_samples,
    learn_shares,
    membership,
)
from dppflow.core.wording import counted
from dppflow.errors import DataError
from dppflow.io.kinship import read_kinship
from dppflow.io.options import option
from dppflow.io.problem import Problem
from dppflow.io.table import Table
from dppflow.routes.pairs.coding import Coding
from dppflow.routes.pairs.columns import chromosomes, coordinates, fetch
from dppflow.routes.pairs.kinships import (
    KEPT_BYTES,
    Division,
    Kinships,
    Products,
    sum_products,
    typical_responses,
    with_families,
)
from dppflow.routes.pairs.moments import Moments, is_common, read_moments
from dppflow.routes.pairs.relatives import find_relatives
from dppflow.routes.preprocessing import unpenalised_terms
from dppflow.runners.serial import Runner

KINSHIPS = ("auto", "none", "predictors")
_MATRICES = 6  # of its own size, that decomposing a kinship holds at once
MOST_DENSE = 2_500  # samples; a decomposition then takes two seconds, for each chromosome
_MOST_CLOSE_KNIT = 5_000  # samples that get a dense kinship where families would not do: 15 seconds
_MANY_MARKERS = 64  # fewer show too little of a large study's kinship to be worth that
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
    regions: Indices  # the chromosomes, or else ten runs of columns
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
    X, Z = problem.X, unpenalised_terms(problem)
    (n, p), width = X.shape, len(X.founders) or 1
    if n - orthonormal(Z).shape[1] < LEAST_FREEDOM + 1:
        raise DataError(
            f"With {counted(n, 'sample')}, the intercept and covariates leave too little to tell "
            "an effect from noise. Use more samples or fewer covariates."
        )
    choice = kinship if isinstance(kinship, str) and kinship in KINSHIPS else None
    related = Related() if choice else _supplied(kinship, problem)
    at_X, at_Y = coordinates(X, problem.Y)
    numbers = chromosomes(X)
    division = Division.of(numbers, at_X, width)
    dense = choice == "auto" and n <= MOST_DENSE
    by_part = dense and 4 * n * n * len(np.unique(division.parts)) <= KEPT_BYTES
    moments = read_moments(runner, X, Z, division.parts if by_part else None)
    tested = _tested(X, moments, maf, max_missing)
    if choice == "predictors" or (dense and moments.span is not None):
        related = _dense(runner, X, moments, division, numbers.max() + 1, choice == "auto")
    elif choice == "auto" and moments.span is not None:
        related = _sparse(runner, X, moments)
        if related.notes and n <= _MOST_CLOSE_KNIT and p >= _MANY_MARKERS:
            related = _dense(runner, X, moments, division, numbers.max() + 1, True)
    if related.axes is not None:
        Z = np.hstack([Z, related.axes * np.sqrt(n)])
    kinships, label = _with_groups(runner, problem, Z, related)
    if choice == "auto" and problem.groups is None:
        kinships = with_families(kinships, problem.Y, Z)
    notes = related.notes
    if related.individuals is not None:
        notes += (
            f"{n:,} samples have only {related.individuals.max() + 1:,} different genotypes. "
            "Those with identical genotypes were modelled as replicates.",
        )
    return Study(
        runner=runner,
        problem=problem,
        Z=Z,
        coding=moments.coding,
        sd=moments.sd,
        frequency=moments.frequency,
        n_missing=moments.n_missing,
        tested=tested,
        chromosomes=numbers,
        coordinates=at_X,
        response_coordinates=at_Y,
        span=moments.span,
        kinship=kinships,
        left_out=np.full(p, -1) if related.products is None else division.parts,
        regions=division.parts if division.segments else numbers,
        label=label,
        individuals=related.individuals,
        notes=notes,
    )


def _tested(X: Table, moments: Moments, maf: float, max_missing: float) -> Mask:
    if not moments.varies.any():
        raise DataError(
            f"No column of {X.name} varies beyond what the covariates explain, so there is "
            "nothing to map. Check that it is the right table."
        )
    if maf and np.isnan(moments.frequency).all():
        raise DataError(f"{X.name} does not hold doses of an allele. Leave out {option('maf')}.")
    rare = np.minimum(moments.frequency, 1 - moments.frequency) < maf - 1e-12
    tested = moments.varies & ~rare & (moments.n_missing <= max_missing * X.shape[0])
    if not tested.any():
        raise DataError(
            f"No column of {X.name} passes the filters. Lower {option('maf')}, or raise "
            f"{option('max_missing')}."
        )
    return tested


@dataclass(frozen=True)
class Related:
    """How the samples are related, but for their groups."""

    label: str = "none"
    products: Products | None = None
    matrix: Any = None
    individuals: Indices | None = None
    axes: Floats | None = None  # of ancestry, which the matrix lacks
    notes: tuple[str, ...] = ()


def _supplied(source: Any, problem: Problem) -> Related:
    matrix, notes = read_kinship(source, problem)
    return Related("supplied", matrix=matrix, notes=notes)


def _dense(
    runner: Runner, X: Table, moments: Moments, division: Division, named: int, genotypes: bool
) -> Related:
    """With ``genotypes`` false, every column that varies counts."""
    n, sd = X.shape[0], moments.sd
    runner.require(_MATRICES * 8 * n * n, f"A kinship of {n:,} samples")
    weights = 1 / np.where(is_common(sd, n) if genotypes else sd > 0, sd, np.inf)
    if not weights.any():
        return Related()
    if moments.products:
        whole: Floats = sum(
            (each.astype(float) for each in moments.products.values()), np.zeros((n, n))
        )
    else:
        whole = sum_products(runner, X, moments.coding, weights)
    products = Products(runner, X, moments.coding, weights, division, moments.products, whole)
    count = int(np.count_nonzero(weights)) // (len(X.founders) or 1)
    individuals = None if moments.span is None else identical_samples(whole, count, named)
    label = "other segments" if division.segments else "other chromosomes"
    return Related(label, products, individuals=individuals)


def _sparse(runner: Runner, X: Table, moments: Moments) -> Related:
    found = find_relatives(runner, X, moments)
    count, labels = connected_components(found.kinship > 1 - SAME, directed=False)
    individuals = labels.astype(np.intp) if count < X.shape[0] else None
    return Related("close relatives", None, found.kinship, individuals, found.axes, found.notes)


def _with_groups(
    runner: Runner, problem: Problem, Z: Floats, related: Related
) -> tuple[Kinships, str]:
    """Groups and identical genotypes are random effects, beside the kinship."""
    n, label = len(Z), related.label
    fixed = [] if related.matrix is None else [related.matrix]
    members = [] if related.individuals is None else [related.individuals]
    if problem.groups is not None:
        groups = pd.factorize(problem.groups)[0]
        if 0 < groups.max() < n - 1:
            label = "groups" if label == "none" else label
            if not any(np.array_equal(groups, pd.factorize(each)[0]) for each in members):
                members.append(groups)
    for each in members:
        _check_blocks(runner, np.bincount(each))
        fixed.append(membership(each))
    if fixed and all(map(sparse.issparse, fixed)):
        _check_blocks(runner, np.bincount(connected_components(sum(fixed[1:], fixed[0]))[1]))
    elif fixed:
        _check_blocks(runner, np.array([n]))
    sources = fixed if related.products is None else [related.products.whole, *fixed]
    shares = [1.0]
    if len(sources) > 1:
        shares = learn_shares(sources, typical_responses(runner, problem.Y, Z), Z)
    return Kinships(n, related.products, fixed, shares), label


def _check_blocks(runner: Runner, sizes: Indices) -> None:
    try:
        runner.require(_MATRICES * 8 * float(np.square(sizes).sum()), "Their covariance")
    except DataError as error:
        raise DataError(
            f"Kinship and groups link up to {sizes.max():,} samples with each other. {error} Large "
            "groups, such as sites, can be covariates instead, and a kinship can be sparse."
        ) from None
