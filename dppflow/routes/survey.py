"""The first pass over X or Y: its moments in every fold, its missing values, and Y Yᵀ."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dppflow.core import spectrum
from dppflow.core.arrays import Floats, Indices
from dppflow.core.columns import Cleaned
from dppflow.core.folds import Fold, FoldSums
from dppflow.core.products import Form
from dppflow.routes.blocks import Block, product_part
from dppflow.runners.totals import Parts, Rows, Totals

_SAMPLE_SIDE = 512
_SAMPLE_ASPECT = 16


@dataclass(frozen=True)
class Moments:
    """What all the samples say of each column of X or Y."""

    mean: Floats  # empty for a streamed Y, which has no use for it
    terms: Floats  # the coefficients of Z, terms × columns
    squares: Floats  # of what Z leaves; exactly zero for a constant column
    n_missing: Indices
    n: int

    @classmethod
    def from_totals(cls, totals: Totals, full: Fold) -> "Moments":
        """From the sums of ``moment_parts``, which are taken out of ``totals``."""
        terms, squares, missing = (totals.pop(("moment", i)).joined() for i in range(3))
        mean = totals.pop("mean", Rows([np.zeros(0)])).joined()
        return cls(mean, full.to_basis @ terms.T, squares, missing, full.n_train)

    @property
    def varying(self) -> Indices:
        return np.flatnonzero(self.squares)

    @property
    def sd(self) -> Floats:
        """Standard deviations; one for a constant column, so that it can be divided by."""
        return np.sqrt(np.where(self.squares > 0, self.squares / self.n, 1.0))

    @property
    def inverse_sd(self) -> Floats:
        return inverse_sd(self.squares, self.n)


def inverse_sd(squares: Floats, n: int) -> Floats:
    """Zero for a constant column."""
    return np.sqrt(n / np.where(squares > 0, squares, np.inf))


def moment_parts(clean: Cleaned) -> Parts:
    n_missing = clean.n_missing.astype(np.min_scalar_type(-len(clean.values) - 1))
    for index, part in enumerate((clean.coefficients.T, clean.squares, n_missing)):
        yield ("moment", index), Rows([part])


@dataclass(frozen=True)
class Survey:
    moments: Moments
    squares: Sequence[Floats]  # of each response on each fold's training rows
    null_errors: Floats  # held-out sums of squares by fold: as given, and with unit variances


@dataclass(frozen=True)
class Subsample:
    """Random rows and columns in Y's own proportions, on which σ̂ depends."""

    rows: Indices
    columns: Indices

    @classmethod
    def draw(cls, n: int, m: int, seed: int) -> "Subsample":
        share = min(_SAMPLE_SIDE / min(n, m), 1.0)
        rng = np.random.default_rng(seed)
        sizes = (min(round(share * size), _SAMPLE_SIDE * _SAMPLE_ASPECT) for size in (n, m))
        rows, columns = (
            np.sort(rng.choice(whole, size, replace=False))
            for whole, size in zip((n, m), sizes, strict=True)
        )
        return cls(rows, columns)

    @staticmethod
    def noise_level(values: Floats, n: int, m: int) -> float:
        values = values[values.any(axis=1)]
        sigma = spectrum.noise_level(spectrum.singular_values(values), *values.shape)
        return sigma * spectrum.noise_bias(n, m) / spectrum.noise_bias(*values.shape)


@dataclass(frozen=True)
class Surveying:
    sums: FoldSums | None  # of the validation folds
    form: Form
    products: Sequence[str]  # any of "given" and "unit"
    probe: Floats | None = None
    subsample: Subsample | None = None


def survey_block(block: Block, job: Surveying) -> Parts:
    columns = block.everything + block.columns.start
    clean = block.cleaner(block.stored, columns)
    Y = clean.values
    yield from moment_parts(clean)
    yield "missing by row", clean.missing.sum(axis=1)
    weights = inverse_sd(clean.squares, len(Y))
    if job.sums is not None:
        train, test = job.sums(Y)
        for fold, squares in enumerate(train):
            yield ("train", fold), Rows([squares.copy()])
        test = test - np.outer(job.sums.test_shares, clean.added)
        yield "null", np.stack([test.sum(axis=1), test @ weights**2])
    if "given" in job.products:
        yield "stored squares", Rows([clean.squares + np.square(clean.coefficients).sum(axis=0)])
    for name in job.products:
        yield name, product_part(Y if name == "given" else Y * weights, job.form, job.probe)
    if job.subsample is not None:
        chosen = np.flatnonzero(np.isin(columns, job.subsample.columns))
        yield "subsample", Rows([Y[np.ix_(job.subsample.rows, chosen)].T])
