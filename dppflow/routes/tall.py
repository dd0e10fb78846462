"""Many samples and few columns: passes over the rows turn each fold into a small problem."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from operator import getitem
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dppflow.core.arrays import Floats, Indices, Mask
from dppflow.core.columns import Cleaner
from dppflow.core.compression import compressed_rows, side_by_side
from dppflow.core.folds import Fold, make_fold
from dppflow.core.products import Product, Selection
from dppflow.routes import blocks
from dppflow.routes.predictors import HeldPredictors
from dppflow.routes.responses import Responses, Source
from dppflow.routes.rows import RowCleaner, RowSource
from dppflow.routes.splits import Split
from dppflow.routes.survey import Moments, Survey
from dppflow.runners.serial import Handle, Runner, cuts
from dppflow.runners.totals import Parts, Totals

WIDEST = 4096  # columns of Z, X and Y together
_SUMS = 2**27  # bytes that a pass should add up, if a further pass can take the rest
_MOST_PASSES = 3
_PANEL = 256  # rows of a Gram matrix's upper triangle that are found at once
# Gram matrices' worth of memory for making a fold, beside the sums. It takes three, but other folds
# wait meanwhile: at three, workers reached 94% of their limit, and Dask kills them at 95%.
_FOLD_COPIES = 5
# Copies of a fold's X, and of its Y, that solving it takes. A worker's peak was 13.0 and 7.6.
_SOLVING_COPIES = 13, 8

Panels = Sequence[Floats]


class CompressedResponses(Responses):
    """Each fold has rows of its own, held as a ``Product``."""

    def __init__(
        self, runner: Runner, matrices: Sequence[Handle], folds: Sequence[Fold], survey: Survey
    ) -> None:
        super().__init__(runner, folds)
        self._matrices = matrices
        self._adopt(survey)

    def _sweep(
        self,
        label: str,
        step: blocks.Step,
        work: Mapping[int, Any],
        *args: Any,
        only: Mask | None = None,
        leave: Collection[Hashable] = (),
    ) -> Totals:
        calls = [(self._matrices[f], self.folds[f], step, {f: work[f]}, *args) for f in work]
        found = self._runner.map(label, _sweep_fold, calls)
        return self._runner.left({key: each[key] for each in found for key in each}, leave)

    def _products(
        self, label: str, wanted: Mapping[int, Sequence[Selection]], as_columns: bool = False
    ) -> dict[int, list[Source]]:
        return {f: [(self._matrices[f], each) for each in chosen] for f, chosen in wanted.items()}


def _sweep_fold(Y: Product, fold: Fold, step: blocks.Step, *args: Any) -> Totals:
    return Runner().sweep_columns(
        "", Y.values, blocks.run_step, Cleaner("Y", fold, None), step, *args
    )


def require_memory(runner: Runner, width: int, n: int, splits: Sequence[Split]) -> None:
    count = len(_passes(len(_row_groups(n, splits)[0]), width)[0])
    what = f"Summing {len(splits) - 1} folds of {width:,} columns"
    runner.require(3 * count * _gram_bytes(width) + 2**26, what)


def compress(
    source: RowSource, cleaner: RowCleaner, splits: Sequence[Split], standardize: bool
) -> tuple[Runner, HeldPredictors, CompressedResponses]:
    """X and Y in compressed rows, and their runner. The last split trains on every sample."""
    (n, q), p, width = cleaner.Z.shape, source.p, cleaner.Z.shape[1] + len(source.mean)
    groups, recipes = _row_groups(n, splits)
    # Workers that can make the passes may yet be too small for a fold.
    summed = max(len(in_train) + len(in_test) for in_train, in_test in recipes[:-1] or recipes)
    roomy = source.runner.memory >= _fold_bytes(width, p, summed)
    runner, starts = source.runner if roomy else source.runner.here(), range(0, width, _PANEL)
    grams: Totals = {}
    for wanted in _passes(len(groups), width):
        keys, work = list(product(wanted.tolist(), starts)), (cleaner, groups, wanted)
        sums = source.sweep(
            "Compressing the rows", _multiply_rows, *work, leave=keys if roomy else ()
        )
        grams |= sums if roomy else runner.left(sums, keys)
    panels = [[grams.pop((group, start)) for start in starts] for group in range(len(groups))]
    kept = [
        runner.keep(
            _compress_fold,
            [panels[group] for group in in_train],
            [panels[group] for group in in_test] if len(test) else [],
            (q, p),
            (len(train), len(test)),
            cleaner.intercept,
        )
        for (train, test), (in_train, in_test) in zip(splits, recipes, strict=True)
    ]
    compressed = runner.map("Compressing the folds", _sums_of, [(each,) for each in kept])
    of_folds = [[runner.keep(getitem, each, index) for each in kept] for index in (1, 2)]
    folds, full = [each.fold for each in compressed], compressed[-1]
    terms = full.terms.copy()
    if cleaner.intercept:
        terms[0] += source.mean
    of_X, of_Y = (
        Moments(source.mean[part], terms[:, part], full.squares[part], source.n_missing[part], n)
        for part in (slice(p), slice(p, None))
    )
    errors = np.zeros((len(splits) - 1, width - q - p))
    for row, each, (_, in_test) in zip(errors, compressed, recipes, strict=False):
        row[:] = each.held_out - sum(grams.get(("added", group), 0.0) for group in in_test)
    null = np.stack([errors.sum(axis=1), errors @ of_Y.inverse_sd**2])
    survey = Survey(of_Y, [each.squares[p:] for each in compressed], null)
    X = HeldPredictors(runner, of_X, folds, of_folds[0], None, standardize)
    return runner, X, CompressedResponses(runner, of_folds[1], folds, survey)


@dataclass(frozen=True)
class _Compressed:
    fold: Fold
    terms: Floats  # this and the next are of X and Y side by side
    squares: Floats
    held_out: Floats  # Y's sums of squares


def _sums_of(made: tuple[_Compressed, Floats, Product]) -> _Compressed:
    return made[0]


def _compress_fold(
    train: Sequence[Panels],
    test: Sequence[Panels],
    sizes: tuple[int, int],
    counts: tuple[int, int],
    intercept: bool,
) -> tuple[_Compressed, Floats, Product]:
    """What the client needs of a fold, then its X and its Y."""
    q, p = sizes
    steps = compressed_rows(_gram(train), q, p)
    count = sum(map(len, steps))
    if test:
        steps += compressed_rows(_gram(test), q, p, held_out=True)
    Z, X, Y = side_by_side(steps, q, p)
    del steps
    fold = make_fold(Z, intercept, np.arange(count), np.arange(count, len(Z)), counts)
    cleaner, terms, squares = Cleaner("", fold, None), [], []
    for M in (X, Y):
        for part in cuts(M.shape[1], len(M)):
            clean = cleaner(M[:, part], np.arange(part.start, part.stop))
            terms.append(fold.to_basis @ clean.coefficients)
            squares.append(clean.squares)
            if M is Y:
                Y[:, part] = clean.values
    held_out = np.einsum("ij,ij->j", Y[count:], Y[count:])
    sums = _Compressed(fold, np.hstack(terms), np.concatenate(squares), held_out)
    return sums, X, Product(Y, is_gram=False)


def _gram_bytes(width: int) -> int:
    return 4 * width * (width + _PANEL)


def _fold_bytes(width: int, p: int, summed: int) -> int:
    """To make a fold from the sums of some groups of rows, and then to solve it."""
    making = summed * _gram_bytes(width) + _FOLD_COPIES * 8 * width**2
    of_X, of_Y = _SOLVING_COPIES
    return max(making, 8 * width * max(of_X * p, of_Y * (width - p)))


def _passes(n_groups: int, width: int) -> list[Indices]:
    count = min(-(-n_groups * _gram_bytes(width) // _SUMS), _MOST_PASSES, n_groups)
    return np.array_split(np.arange(n_groups), count)


def _row_groups(n: int, splits: Sequence[Split]) -> tuple[Mask, list[tuple[list[int], list[int]]]]:
    """Sets of rows, and which of them add up to each split's training and held-out rows."""
    masks = np.zeros((len(splits), 2, n), dtype=bool)
    for index, (train, test) in enumerate(splits):
        masks[index, 0, train] = masks[index, 1, test] = True
    tests, count = masks[:-1, 1], len(splits) - 1
    if (tests.sum(axis=0) == 1).all() and masks.any(axis=1).all():
        others = [[group for group in range(count) if group != k] for k in range(count + 1)]
        return tests, [(others[k], [k]) for k in range(count + 1)]
    return masks.reshape(-1, n)[:-1], [([2 * k], [2 * k + 1]) for k in range(count + 1)]


def _multiply_rows(
    pair: Sequence[NDArray[Any]], rows: slice, cleaner: RowCleaner, groups: Mask, wanted: Indices
) -> Parts:
    for group, inside in zip(wanted.tolist(), groups[wanted, rows], strict=True):
        values, added = cleaner(
            [block[inside] for block in pair], rows.start + np.flatnonzero(inside)
        )
        yield ("added", group), added
        for start in range(0, values.shape[1], _PANEL):
            yield (group, start), values[:, start : start + _PANEL].T @ values[:, start:]


def _gram(groups: Sequence[Panels]) -> Floats:
    width, start = groups[0][0].shape[1], 0
    gram = np.empty((width, width))
    for panels in zip(*groups, strict=True):
        here = slice(start, start + len(panels[0]))
        gram[here, start:] = panel = np.sum(panels, axis=0)
        gram[start:, here], start = panel.T, here.stop
    return gram
