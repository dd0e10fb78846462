"""What the passes over Y compute from each block of its columns.

A step gets a block and the work of each fold, and yields parts keyed by fold.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dppflow.core.arrays import Floats, Indices
from dppflow.core.columns import Cleaner
from dppflow.core.folds import Fold
from dppflow.core.products import Form, Selection
from dppflow.core.projection import Directions
from dppflow.runners.totals import Parts, Rows


@dataclass(frozen=True)
class Block:
    stored: NDArray[Any]
    columns: slice
    cleaner: Cleaner

    @property
    def everything(self) -> Indices:
        return np.arange(self.stored.shape[1])

    def clean(self, positions: Indices) -> Floats:
        """Some of the columns, in order, as a new array."""
        whole = len(positions) == self.stored.shape[1]
        part = self.stored if whole else self.stored[:, positions]
        return self.cleaner(part, positions + self.columns.start).values


Step = Callable[..., Parts]


def run_step(
    stored: NDArray[Any], columns: slice, cleaner: Cleaner, step: Step, *args: Any
) -> Parts:
    return step(Block(stored, columns, cleaner), *args)


def product_part(Y: Floats, form: Form, probe: Floats | None) -> Any:
    if form == "columns":
        return Rows([Y.T])
    return Y @ Y.T if probe is None else Y @ (Y.T @ probe)


def products(
    block: Block, wanted: Sequence[tuple[Selection, Form]], probes: Sequence[Floats | None]
) -> Parts:
    found = [selection.within(block.columns) for selection, _ in wanted]
    needed = np.unique(np.concatenate([positions for positions, _ in found]))
    clean = block.clean(needed)
    for key, (positions, weights) in enumerate(found):
        if len(positions):
            Y = clean if len(positions) == len(needed) else clean[:, needed.searchsorted(positions)]
            yield (
                key,
                product_part(Y if weights is None else Y * weights, wanted[key][1], probes[key]),
            )


@dataclass(frozen=True)
class Projecting:
    """Step 3 in one fold, for several ranks. ``shortcuts`` rule most responses out cheaply."""

    directions: Sequence[Directions]
    shortcuts: Sequence[NDArray[np.float32]] = ()
    loadings: bool = False


def project(block: Block, work: Mapping[int, Projecting], slack: Floats | None) -> Parts:
    """The sums T Tᵀ and T Yᵀ of ``core.projection``, and on request T itself."""
    positions = block.everything if slack is None else _could_pass(block, work, slack)
    if not len(positions):
        return
    Y, columns = block.clean(positions), positions + block.columns.start
    for fold, job in work.items():
        for index, directions in enumerate(job.directions):
            T, kept = directions.screen(Y, directions.strong[columns])
            used = np.flatnonzero(kept.any(axis=0))
            T = T[:, :, used]
            yield (fold, index, "S"), T @ T.swapaxes(1, 2)
            flat = T.reshape(T.shape[0] * T.shape[1], len(used))
            yield (fold, index, "M"), (flat @ Y[:, used].T).reshape(*T.shape[:2], len(Y))
            if job.loadings:
                yield (fold, index, "T"), Rows([T[0].T])
                yield (fold, index, "J"), Rows([columns[used]])


def _could_pass(block: Block, work: Mapping[int, Projecting], slack: Floats) -> Indices:
    jobs = [
        pair for job in work.values() for pair in zip(job.directions, job.shortcuts, strict=True)
    ]
    with np.errstate(all="ignore"):
        stored = block.stored.astype(np.float32, copy=False)
        squares = np.square(np.vstack([shortcut for _, shortcut in jobs]) @ stored)
    possible, done = np.zeros(stored.shape[1], dtype=bool), 0
    for directions, shortcut in jobs:
        bound = np.sqrt(squares[done : done + len(shortcut)].sum(axis=0)) + slack[block.columns]
        possible |= directions.strong[block.columns] | ~(bound < np.sqrt(directions.threshold))
        done += len(shortcut)
    return np.flatnonzero(possible)


def energies(block: Block, bases: Mapping[int, Floats]) -> Parts:
    """‖Uᵀ y‖² for each response, with each fold's own U."""
    Y = block.clean(block.everything)
    for fold, U in bases.items():
        yield fold, Rows([np.square(U.T @ Y).sum(axis=0)])


def squares(block: Block, folds: Mapping[int, Fold]) -> Parts:
    """‖y‖² on each fold's training rows."""
    Y = block.clean(block.everything)
    for index, fold in folds.items():
        yield index, Rows([np.square(fold.on_train(Y)).sum(axis=0)])


def loadings(block: Block, work: Mapping[int, tuple[Selection, Floats]]) -> Parts:
    """Yᵀ M over the selected responses."""
    for fold, (selection, M) in work.items():
        positions, weights = selection.within(block.columns)
        V = block.clean(positions).T @ M
        yield fold, Rows([V if weights is None else V * weights[:, None]])


def scores(block: Block, work: Mapping[int, Floats]) -> Parts:
    """Y V."""
    for fold, V in work.items():
        positions = np.flatnonzero(V[block.columns].any(axis=1))
        yield fold, block.clean(positions) @ V[block.columns][positions]
