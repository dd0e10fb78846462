"""Many samples and few columns: passes over the rows turn each fold into a small problem.

Those problems are solved in this process. Their size does not depend on the number of samples,
and sending them back to the workers would cost more memory there than the passes do.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from dppflow.core.arrays import Floats, Indices, Mask, as_floats
from dppflow.core.columns import Cleaner, check_finite
from dppflow.core.compression import compressed_rows
from dppflow.core.folds import Fold, make_fold
from dppflow.core.products import Product, Selection
from dppflow.core.regression import fold_design
from dppflow.io.problem import Problem
from dppflow.routes import blocks
from dppflow.routes.predictors import HeldPredictors
from dppflow.routes.responses import Request, apply_to_parts, by_fold
from dppflow.routes.survey import EmptySamplesError, Moments, Survey
from dppflow.runners.serial import Runner
from dppflow.runners.totals import Parts, Rows, Totals

T = TypeVar("T")

WIDEST = 4096  # columns of Z, X and Y together
_SUMS = 2**27  # bytes that a pass should add up, if a further pass can take the rest
_MOST_PASSES = 3
_PANEL = 256  # rows of a Gram matrix's upper triangle that are found at once


@dataclass(frozen=True)
class _Centring:
    """For the columns of X and Y together."""

    missing: tuple[int | None, int | None]
    mean: Floats
    observed: Floats
    intercept: bool


class CompressedResponses:
    """Each fold has rows of its own, in this process."""

    slack: Floats | None = None
    sampled_noise: float | None = None

    def __init__(self, matrices: Sequence[Floats], folds: Sequence[Fold], survey: Survey) -> None:
        self._matrices, self._folds, self.survey = matrices, folds, survey
        self.given = Selection(np.arange(len(survey.moments.mean)))
        self.unit = Selection(self.given.columns, survey.moments.inverse_deviations)

    def sweep(
        self,
        label: str,
        step: blocks.Step,
        work: Mapping[int, Any],
        *args: Any,
        only: Mask | None = None,
    ) -> dict[int, Totals]:
        totals: Totals = {}
        for f, job in work.items():
            call = Cleaner("Y", self._folds[f], None), step, {f: job}, *args
            totals |= Runner().sweep_columns(label, self._matrices[f], blocks.run_step, *call)
        return by_fold(totals, work)

    def summarise(
        self, label: str, function: Callable[..., T], requests: Mapping[int, Request]
    ) -> dict[int, T]:
        return {
            f: apply_to_parts(
                function, [Product(self._matrices[f], False)] * len(chosen), chosen, *args
            )
            for f, (chosen, args) in requests.items()
        }


def compress(
    runner: Runner,
    problem: Problem,
    Z: Floats,
    splits: Sequence[tuple[Indices, Indices]],
    intercept: bool,
    standardize: bool,
) -> tuple[list[Fold], HeldPredictors, CompressedResponses]:
    """The folds, X and Y in compressed rows. The last split trains on every sample."""
    (n, p), m, q = problem.X.shape, problem.Y.shape[1], Z.shape[1]
    width, matrices = q + p + m, [problem.X.values, problem.Y.values]
    groups, recipes = _row_groups(n, splits)
    size = 4 * width * (width + _PANEL)
    passes = np.array_split(
        np.arange(len(groups)), min(-(-len(groups) * size // _SUMS), _MOST_PASSES, len(groups))
    )
    runner.require(
        3 * len(passes[0]) * size + 2**26, f"Summing {len(splits) - 1} folds of {width:,} columns"
    )
    missing = (problem.X.missing, problem.Y.missing)
    first = runner.sweep_rows("Reading X and Y", matrices, _count_rows, missing)
    if (empty := first["empty"].joined()).any():
        raise EmptySamplesError(empty)
    mean = first["sums"] / np.maximum(first["counts"], 1)
    centring = _Centring(missing, mean, first["counts"] / n, intercept)
    shared = [runner.share(value) for value in (centring, Z, groups)]
    grams: Totals = {}
    for wanted in passes:
        grams |= runner.sweep_rows(
            "Compressing the rows", matrices, _multiply_rows, *shared, wanted
        )

    folds, designs, responses, sums = [], [], [], []
    for (train, test), (in_train, in_test) in zip(splits, recipes, strict=True):
        rows = compressed_rows(_gram(grams, in_train, width), q, p)
        count = len(rows)
        if len(test):
            tests = compressed_rows(_gram(grams, in_test, width), q, p, held_out=True)
            rows = np.vstack([rows, tests])
        inside, outside = np.split(np.arange(len(rows)), [count])
        fold = make_fold(rows[:, :q], intercept, inside, outside, (len(train), len(test)))
        X, Y = rows[:, q : q + p], rows[:, q + p :]
        clean = Cleaner("Y", fold, None)(Y, np.arange(m))
        held_out = np.square(clean.values[outside]).sum(axis=0)
        held_out -= sum(grams.get(("added", group), 0.0) for group in in_test)
        folds.append(fold)
        sums.append((clean.squares, held_out))
        responses.append(clean.values)
        designs.append(fold_design([X], None, fold, standardize))

    gaps = n - first["counts"]
    of_X, of_Y = (
        _moments(M, fold, mean[part], gaps[part], intercept)
        for M, part in ((X, slice(p)), (Y, slice(p, None)))
    )
    squares, errors = (np.array(each) for each in zip(*sums, strict=True))
    null = np.stack([errors[:-1].sum(axis=1), errors[:-1] @ of_Y.inverse_deviations**2])
    return (
        folds,
        HeldPredictors(Runner(), of_X, designs),
        CompressedResponses(responses, folds, Survey(of_Y, squares, null)),
    )


def _moments(M: Floats, everyone: Fold, mean: Floats, gaps: Indices, intercept: bool) -> Moments:
    clean = Cleaner("", everyone, None)(M, np.arange(M.shape[1]))
    terms = everyone.to_basis @ clean.coefficients
    if intercept:
        terms[0] += mean
    return Moments(mean, terms, clean.squares, gaps, everyone.n_train)


def _row_groups(
    n: int, splits: Sequence[tuple[Indices, Indices]]
) -> tuple[Mask, list[tuple[list[int], list[int]]]]:
    """Sets of rows, and which of them add up to each split's training and held-out rows."""
    masks = np.zeros((len(splits), 2, n), dtype=bool)
    for index, (train, test) in enumerate(splits):
        masks[index, 0, train] = masks[index, 1, test] = True
    tests, count = masks[:-1, 1], len(splits) - 1
    if (tests.sum(axis=0) == 1).all() and masks.any(axis=1).all():
        others = [[group for group in range(count) if group != k] for k in range(count + 1)]
        return tests, [(others[k], [k]) for k in range(count + 1)]
    return masks.reshape(-1, n)[:-1], [([2 * k], [2 * k + 1]) for k in range(count + 1)]


def _count_rows(
    pair: Sequence[NDArray[Any]], rows: slice, missing: tuple[int | None, int | None]
) -> Parts:
    sums, counts = [], []
    for block, code, name in zip(pair, missing, "XY", strict=True):
        values = as_floats(block, code)
        check_finite(values, rows.start, np.arange(values.shape[1]), name)
        seen = ~np.isnan(values)
        sums.append(values.sum(axis=0, where=seen))
        counts.append(seen.sum(axis=0))
    yield "sums", np.concatenate(sums)
    yield "counts", np.concatenate(counts)
    yield "empty", Rows([seen.sum(axis=1) == 0])


def _multiply_rows(
    pair: Sequence[NDArray[Any]],
    rows: slice,
    centring: _Centring,
    Z: Floats,
    groups: Mask,
    wanted: Indices,
) -> Parts:
    p = pair[0].shape[1]
    for group, inside in zip(wanted.tolist(), groups[wanted, rows], strict=True):
        values = np.hstack(
            [
                as_floats(block[inside], code)
                for block, code in zip(pair, centring.missing, strict=True)
            ]
        )
        values -= centring.mean
        if (centring.observed < 1).any():
            values[:, :p] = np.nan_to_num(values[:, :p])
            residual = np.nan_to_num(values[:, p:])
            weight = 1 / np.where(centring.observed[p:] > 0, centring.observed[p:], 1.0)
            values[:, p:] = residual * weight
            added = np.square(residual).sum(axis=0) * weight * (weight - 1)
            yield ("added", group), added
        if not centring.intercept:
            values += centring.mean
        values = np.hstack([Z[rows][inside], values])
        for start in range(0, values.shape[1], _PANEL):
            yield (group, start), values[:, start : start + _PANEL].T @ values[:, start:]


def _gram(panels: Totals, groups: Sequence[int], width: int) -> Floats:
    gram = np.empty((width, width))
    for start in range(0, width, _PANEL):
        panel = sum(panels[group, start] for group in groups)
        gram[start : start + _PANEL, start:] = panel
        gram[start:, start : start + _PANEL] = np.transpose(panel)
    return gram
