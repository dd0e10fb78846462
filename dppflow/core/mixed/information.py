"""xᵀPx for many markers and many null models at once.

P = V⁻¹ − CCᵀ, where C spans the terms. Both parts are matrix products: the first of the markers'
squares, in coordinates that make V⁻¹ diagonal or sparse, and the second of the markers themselves.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dppflow.core.arrays import BLOCK_CELLS, Indices
from dppflow.core.linalg import squares
from dppflow.core.mixed.kinship import Kinship
from dppflow.core.mixed.null import Frame, Null

Singles = NDArray[np.float32]
_MOST_PAIRS = 8  # of relatives, for each sample. Larger families are quicker to rotate.


@dataclass(frozen=True)
class Rotated:
    """The models that share a frame."""

    models: Indices
    frame: Frame
    weights: Singles  # models × coordinates

    def features(self, columns: Sequence[Singles]) -> Iterator[Singles]:
        rotated = [self.frame.rotate(each) for each in columns]
        return (a * b for a, b in combinations_with_replacement(rotated, 2))


@dataclass(frozen=True)
class Entries:
    """The diagonal of V⁻¹, or its entries for some pairs of relatives."""

    models: Indices
    pairs: Indices | None  # 2 × pairs
    weights: Singles  # models × entries

    def features(self, columns: Sequence[Singles]) -> Iterator[Singles]:
        if self.pairs is None:
            return (a * b for a, b in combinations_with_replacement(columns, 2))
        ends = [each.T.take(self.pairs, axis=1) for each in columns]
        both = combinations_with_replacement(ends, 2)
        return ((a[:, 0] * b[:, 1] + a[:, 1] * b[:, 0]).T for a, b in both)


@dataclass(frozen=True)
class Information:
    parts: list[Rotated | Entries]
    spans: Singles  # every model's Cᵀ, one below the other, once multiplied by any ``mixing``
    mixing: Singles | None
    owners: Indices  # the model of each of those rows
    count: int

    @classmethod
    def of(cls, nulls: Sequence[Null], kinship: Kinship) -> "Information":
        n = len(kinship.values)
        spans = [null.frame.back(null.basis * null.gains[:, None]).T for null in nulls]
        owners = np.repeat(np.arange(len(nulls)), [len(each) for each in spans])
        pairs = sum(rows.size * (rows.shape[1] - 1) // 2 for rows in kinship.vectors.rows)
        rotate = kinship.vectors.dense or pairs > _MOST_PAIRS * n
        parts = _by_frame(nulls) if rotate else _by_entry(nulls, n)
        stacked = np.concatenate([np.zeros((0, n)), *spans], dtype=np.float32)
        alike = all(null.frame is nulls[0].frame for null in nulls) and not kinship.vectors.dense
        stacked, mixing = _thinned(stacked) if alike else (stacked, None)
        return cls(list(parts), stacked, mixing, owners, len(nulls))

    def of_models(self, models: Indices) -> "Information":
        """Of some, in order."""
        if len(models) == self.count:
            return self
        place, parts = np.full(self.count, -1), []
        place[models] = np.arange(len(models))
        for part in self.parts:
            if (used := place[part.models] >= 0).any():
                weights = part.weights[used]
                parts.append(replace(part, models=place[part.models[used]], weights=weights))
        used = place[self.owners] >= 0
        owners = place[self.owners[used]]
        if self.mixing is None:
            return Information(parts, self.spans[used], None, owners, len(models))
        return Information(parts, self.spans, self.mixing[used], owners, len(models))

    def __call__(self, columns: Sequence[Singles]) -> tuple[Singles, Singles]:
        """For k arrays of samples × markers, AᵀPB as markers × models × k × k.

        Also gives the size of the numbers that each AᵀPA was left from, which bounds its rounding.
        """
        k, cells = len(columns), list(combinations_with_replacement(range(len(columns)), 2))
        gram = np.zeros((k, k, self.count, columns[0].shape[1]), np.float32)
        for part in self.parts:
            for cell, features in zip(cells, part.features(columns), strict=True):
                gram[cell][part.models] += part.weights @ features
        sizes = gram.diagonal().swapaxes(0, 1).copy()
        owners, starts = np.unique(self.owners, return_index=True)
        if len(owners) < self.count:  # a frame that lacks the terms has cancelled them already
            sizes += 1e-5 * np.column_stack([squares(each) for each in columns])[:, None]
        along = [self.spans @ each for each in columns]
        if self.mixing is not None:
            along = [self.mixing @ each for each in along]
        for a, b in cells:
            both = along[a] * along[b]
            gram[a, b][owners] -= (
                both if len(owners) == len(both) else np.add.reduceat(both, starts)
            )
            gram[b, a] = gram[a, b]
        return gram.T, sizes


def _thinned(spans: Singles) -> tuple[Singles, Singles]:
    """C changes smoothly with heritability, so a few rows for each term serve all the models."""
    gram = np.zeros((len(spans),) * 2)
    for part in np.array_split(spans, spans.size // BLOCK_CELLS + 1, axis=1):
        gram += (exact := part.astype(float)) @ exact.T
    values, vectors = np.linalg.eigh(gram)
    mixing = vectors[:, values > 1e-12 * values.max(initial=0)].astype(np.float32)
    return mixing.T @ spans, mixing


def _by_frame(nulls: Sequence[Null]) -> Iterator[Rotated | Entries]:
    sharing: dict[Any, list[int]] = {}
    for model, null in enumerate(nulls):
        frame = null.frame
        key = id(frame.vectors), id(frame.scale), frame.rows.tobytes()
        sharing.setdefault(key, []).append(model)
    for models in sharing.values():
        weights = np.square([nulls[model].gains for model in models]).astype(np.float32)
        yield Rotated(np.array(models), nulls[models[0]].frame, weights)


def _by_entry(nulls: Sequence[Null], n: int) -> Iterator[Rotated | Entries]:
    diagonal, models = np.zeros((len(nulls), n), np.float32), np.arange(len(nulls))
    owners, keys, values = [], [], []
    for model, null in enumerate(nulls):
        frame, samples = null.frame, np.flatnonzero(null.frame.rows)
        scale = np.ones(len(samples)) if frame.scale is None else frame.scale[samples]
        diagonal[model, samples] = np.square(null.gains * frame.vectors.diagonal * scale)
        for rows, vectors in frame.vectors:
            root = scale[rows][:, :, None] * vectors * null.gains[rows][:, None, :]
            inverse, members = root @ root.swapaxes(1, 2), samples[rows]
            diagonal[model, members] = inverse.diagonal(axis1=1, axis2=2)
            a, b = np.triu_indices(rows.shape[1], 1)
            keys.append((members[:, a] * n + members[:, b]).ravel())
            values.append(inverse[:, a, b].ravel())
            owners.append(np.full(len(keys[-1]), model))
    yield Entries(models, None, diagonal)
    if keys:
        pairs, at = np.unique(np.concatenate(keys), return_inverse=True)
        weights = np.zeros((len(nulls), len(pairs)), np.float32)
        weights[np.concatenate(owners), at] = np.concatenate(values)
        yield Entries(models, np.array(np.divmod(pairs, n)), weights)
