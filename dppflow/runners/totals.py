"""How the parts that a pass makes from each block add up to its result."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Parts = Iterable[tuple[Hashable, Any]]
Totals = dict[Any, Any]


@dataclass(frozen=True)
class Rows:
    """Arrays to be joined along their first axis, in the order of the blocks."""

    pieces: list[NDArray[Any]]

    def joined(self) -> NDArray[Any]:
        return np.concatenate(self.pieces)


@dataclass(frozen=True)
class Best:
    """The ``limit`` highest-scoring columns so far. ``values`` has one row for each."""

    limit: int
    scores: NDArray[np.float64]
    columns: NDArray[np.intp]
    values: NDArray[Any]

    def merged(self, other: "Best") -> "Best":
        scores = np.concatenate([self.scores, other.scores])
        columns = np.concatenate([self.columns, other.columns])
        kept = np.lexsort((columns, -scores))[: self.limit]
        ours = kept[kept < len(self.scores)]
        theirs = kept[kept >= len(self.scores)]
        if not len(theirs):
            return self
        values = np.concatenate([self.values[ours], other.values[theirs - len(self.scores)]])
        kept = np.concatenate([ours, theirs])
        return Best(self.limit, scores[kept], columns[kept], values)


@dataclass(frozen=True)
class Largest:
    """Each entry's largest value so far, and the label that came with it."""

    values: NDArray[np.float64]
    labels: NDArray[np.intp]

    def merged(self, other: "Largest") -> "Largest":
        labels = np.where(other.values > self.values, other.labels, self.labels)
        return Largest(np.maximum(self.values, other.values), labels)


def accumulate(totals: Totals, parts: Parts) -> Totals:
    """Add parts to ``totals``, which is changed and returned; the parts are left as they are.

    Numbers and arrays are summed, ``Rows`` are joined, and ``Best`` and ``Largest`` are merged.
    """
    for key, part in parts:
        if isinstance(part, Rows):
            totals.setdefault(key, Rows([])).pieces.extend(part.pieces)
        elif isinstance(part, Best | Largest):
            totals[key] = totals[key].merged(part) if key in totals else part
        elif key in totals:
            totals[key] += part
        else:
            totals[key] = np.array(part)
    return totals
