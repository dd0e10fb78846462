"""The plain test of every pair, as a table in memory."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from dppflow.core.arrays import Indices
from dppflow.core.association.pairs import Window
from dppflow.core.association.scores import Tests
from dppflow.errors import DataError, DPPWarning
from dppflow.estimators import options
from dppflow.io.choosing import chosen_columns
from dppflow.io.founders import markers_of
from dppflow.io.labels import listing_at
from dppflow.io.options import option
from dppflow.io.problem import Problem, read_problem
from dppflow.io.sites import unmet_notes
from dppflow.methods.scan import Hypotheses, keep, kept, scan_notes, scan_pairs, tested_variants
from dppflow.model.scan_table import ScanTable
from dppflow.routes.pairs.columns import LONGEST, coordinates
from dppflow.routes.pairs.opening import Study, open_study
from dppflow.routes.pairs.residuals import hidden_factors
from dppflow.routes.pairs.tiles import Sink
from dppflow.routes.preprocessing import open_problem
from dppflow.runners.resources import machine_memory, size_text, usable
from dppflow.runners.totals import Totals

_ROW_BYTES = 250  # of a row at the peak, while it is sorted and labelled


def scan(
    X: Any,
    Y: Any,
    covariates: Any = None,
    groups: Any = None,
    join: str = "exact",
    *,
    kinship: Any = "auto",
    factors: int | str = 0,
    window: int | None = None,
    p_max: float | None = None,
    predictors: Any = None,
    responses: Any = None,
    maf: float = 0.0,
    max_missing: float = 1.0,
    dominance: bool = False,
    interaction: Any = None,
) -> pd.DataFrame:
    """Test each predictor against each response, in a mixed model that allows for kinship.

    Each response is fitted on its own observed samples; one with two values, by a logistic model.

    Parameters
    ----------
    X, Y, covariates, join
        As for ``DPP.fit``.
    groups
        Each sample's individual, family or cage, as a random effect.
    kinship
        ``"auto"`` takes it from all of X if that holds genotypes, and ``"predictors"`` in any case.
        Or ``"none"``, a square array or frame, or a file of GCTA, KING or PLINK 2.
    factors
        The number of Y's hidden factors to adjust for, or ``"auto"``.
    window
        Test only pairs that are at most this many base pairs apart.
    p_max
        Keep only the rows with so small a P value.
    predictors, responses
        Test only these: labels, or positions where there are none.
    maf, max_missing
        Test only markers with at least this minor allele frequency, and at most this share of
        missing calls.
    dominance
        Add a term for the heterozygotes' departure from the homozygotes' midpoint.
    interaction
        A number or category on which effects may depend: the name of a covariate, a Series or a
        file. It is also a covariate.

    Returns
    -------
    pandas.DataFrame
        A row a pair: ``predictor``, ``response``, ``effect``, ``se``, ``p``, ``neg_log10_p``, ``n``
        and ``frequency``, then any positions and alleles. With dominance, an interaction or founder
        probabilities there is a row for each ``term``. Pairs that cannot be tested have none.
    """
    asked = Asked(
        kinship, factors, window, p_max, predictors, responses, maf, max_missing, dominance
    )
    problem = read_problem(
        X, Y, covariates=covariates, groups=groups, join=join, interaction=interaction
    )
    return tabulated(Job.of(problem, asked))[0]


def tabulated(job: "Job") -> tuple[pd.DataFrame, Tests]:
    if (size := job.rows * _ROW_BYTES) > (room := usable(machine_memory())):
        raise DataError(
            f"The table would have {job.rows:,} rows and need {size_text(size)} of memory, of "
            f"{size_text(room)}. Write it to Parquet with `dppflow scan`, or ask for less with "
            "p_max=, window=, predictors= or responses=."
        )
    with job.opened() as opened:
        tests = kept(opened.run(keep), opened.hypotheses)
    warn_of(opened.notes, depth=4)
    return opened.table().frame(tests), tests


def warn_of(notes: Iterable[str], depth: int = 3) -> None:
    for note in dict.fromkeys(notes):
        warnings.warn(note, DPPWarning, stacklevel=depth)


@dataclass
class Asked:
    """The options of ``scan``, checked."""

    kinship: Any = "auto"
    factors: int | str = 0
    window: int | None = None
    p_max: float | None = None
    predictors: Any = None
    responses: Any = None
    maf: float = 0.0
    max_missing: float = 1.0
    dominance: bool = False

    def __post_init__(self) -> None:
        if self.factors != "auto":
            self.factors = options.whole("factors", self.factors, 0)
        if self.window is not None:
            self.window = min(options.whole("window", self.window, 0), LONGEST)
        self.dominance = options.flag("dominance", self.dominance)
        for name, most in (("p_max", 1.0), ("maf", 0.5), ("max_missing", 1.0)):
            if (value := getattr(self, name)) is None and name == "p_max":
                continue
            if options.number(name, value, positive=name == "p_max") > most:
                raise DataError(f"{name} is {value!r}. Use a number of at most {most:g}.")


@dataclass(frozen=True)
class Job:
    """What is to be tested, as far as the labels tell."""

    problem: Problem
    asked: Asked
    variants: Indices
    responses: Indices
    window: Window | None

    @classmethod
    def of(cls, problem: Problem, asked: Asked) -> "Job":
        X, Y, width, window = problem.X, problem.Y, len(problem.X.founders) or 1, None
        variants = chosen_columns(asked.predictors, markers_of(X)[0], X.shape[1] // width, X.name)
        responses = chosen_columns(asked.responses, Y.columns, Y.shape[1], Y.name)
        if asked.window is not None:
            at_X, at_Y = coordinates(X, Y)
            for table in (X, Y):
                if table.sites is None:
                    raise DataError(
                        f"{option('window')} needs positions, which {table.name} does not have. "
                        "Give it columns of chromosomes and positions, as a BED file has."
                    )
            window = Window(at_X[::width], at_Y, asked.window)
        return cls(problem, asked, variants, responses, window)

    @property
    def rows(self) -> int:
        """How many the table has before any marker is filtered; with ``p_max``, by chance."""
        pairs = len(self.variants) * len(self.responses)
        if self.window is not None:
            pairs = int(self.window.counts(self.variants, self.responses).sum())
        terms = 1 + self.asked.dominance + (self.problem.interaction is not None)
        return round(pairs * terms * (self.asked.p_max or 1))

    @contextmanager
    def opened(
        self, checkpoint: str | PathLike[str] | None = None, **identity: Any
    ) -> Iterator["Opened"]:
        (n, p), asked = self.problem.X.shape, self.asked
        identity |= {each.name: getattr(asked, each.name) for each in fields(asked)}
        work = 2.0 * n * p * (len(self.responses) + min(n, 1000))
        with open_problem(
            self.problem, work=work, checkpoint=checkpoint, identity=identity
        ) as both:
            study = open_study(
                *both, kinship=asked.kinship, maf=asked.maf, max_missing=asked.max_missing
            )
            hypotheses = Hypotheses.of(study, dominance=asked.dominance, interaction=True)
            variants = np.intersect1d(self.variants, tested_variants(study), assume_unique=True)
            yield Opened(self, study, hypotheses, variants)


@dataclass(frozen=True)
class Opened:
    job: Job
    study: Study
    hypotheses: Hypotheses
    variants: Indices  # those of the job that can be tested
    notes: list[str] = field(default_factory=list)

    def table(self, *, tensorqtl: bool = False) -> ScanTable:
        terms, labels = self.hypotheses.terms.tests, self.hypotheses.labels
        return ScanTable.of(self.study.problem, terms, labels, tensorqtl)

    def run(self, sink: Sink, *, carriers: bool = False) -> Totals:
        job, study, asked = self.job, self.study, self.job.asked
        X, Y, variants = study.problem.X, study.problem.Y, self.variants
        count = None if asked.factors == "auto" else int(asked.factors)
        totals = scan_pairs(
            study,
            self.hypotheses,
            sink,
            variants=variants,
            responses=job.responses,
            pairs=job.window,
            p_max=asked.p_max or 1.0,
            factors=None if count == 0 else hidden_factors(study, count),
            carriers=carriers,
        )
        self.notes.extend((*study.problem.notes, *study.notes))
        self.notes.extend(scan_notes(study, variants, job.responses, totals))
        if asked.predictors is not None and len(left := np.setdiff1d(job.variants, variants)):
            self.notes.append(
                f"Of the chosen predictors, {listing_at(markers_of(X)[0], left)} did not vary "
                "beyond the covariates or pass the filters, and have no rows."
            )
        if job.window is not None:
            self.notes.extend(unmet_notes(X.sites, Y.sites))
            if len(far := job.responses[job.window.counts(variants, job.responses) == 0]):
                self.notes.append(
                    f"No predictor is within the window of the responses "
                    f"{listing_at(Y.columns, far)}, which have no rows."
                )
        return totals
