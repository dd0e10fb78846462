"""The first pass over Y: its moments in every fold, its gaps, and Y Yᵀ."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dppflow.core import spectrum
from dppflow.core.arrays import Floats, Indices
from dppflow.core.folds import FoldSums
from dppflow.core.products import Form
from dppflow.routes.blocks import Block, product_part
from dppflow.runners.totals import Parts, Rows

_SAMPLE_SIDE = 512
_SAMPLE_ASPECT = 16


class EmptySamplesError(Exception):
    """Raised with a mask of the samples that have no response at all."""


@dataclass(frozen=True)
class Moments:
    """What all the samples say of each column of X or Y."""

    mean: Floats
    terms: Floats  # the coefficients of Z, terms × columns
    squares: Floats  # of what Z leaves; exactly zero for a constant column
    gaps: Indices  # how many
    n: int

    @property
    def varying(self) -> Indices:
        return np.flatnonzero(self.squares)

    @property
    def deviations(self) -> Floats:
        """One for a constant column, so that it can be divided by."""
        return np.sqrt(np.where(self.squares > 0, self.squares / self.n, 1.0))

    @property
    def inverse_deviations(self) -> Floats:
        return (self.squares > 0) / self.deviations


@dataclass(frozen=True)
class Survey:
    moments: Moments
    squares: Floats  # on the training rows, folds × responses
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
    products: Sequence[str]  # "given", "unit" or both
    probe: Floats | None = None
    subsample: Subsample | None = None


def survey_block(block: Block, job: Surveying) -> Parts:
    columns = block.everything + block.columns.start
    clean = block.cleaner(block.stored, columns)
    Y = clean.values
    gaps = clean.n_missing
    moments = Moments(clean.mean, clean.coefficients, clean.squares, gaps, len(Y))
    yield "mean", Rows([clean.mean])
    yield "coefficients", Rows([clean.coefficients.T])
    yield "squares", Rows([clean.squares])
    yield "gaps", Rows([gaps])
    yield "row gaps", clean.missing.sum(axis=1)
    weights = moments.inverse_deviations
    if job.sums is not None:
        train, test = job.sums(Y)
        yield "train", Rows([train.T])
        test = test - np.outer(job.sums.test_shares, clean.added)
        yield "null", np.stack([test.sum(axis=1), test @ weights**2])
    for name in job.products:
        yield name, product_part(Y if name == "given" else Y * weights, job.form, job.probe)
    if job.subsample is not None:
        chosen = np.flatnonzero(np.isin(columns, job.subsample.columns))
        yield "subsample", Rows([Y[np.ix_(job.subsample.rows, chosen)].T])
