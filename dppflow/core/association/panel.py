"""Many responses' null models, ready to meet markers.

The whitening is on the responses' side: a score is xᵀ(Py), a product with the doses as they are.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dppflow.core.arrays import Floats, Indices, Mask
from dppflow.core.association.products import Singles, Traits
from dppflow.core.association.tails import Laws
from dppflow.core.linalg import squares
from dppflow.core.mixed.contexts import context_freedom, context_scale
from dppflow.core.mixed.information import Information
from dppflow.core.mixed.kinship import Kinship
from dppflow.core.mixed.null import LEAST_FREEDOM, Null, fit_alike, fit_null, is_binary
from dppflow.core.mixed.tuning import SAMPLES_PER_TERM

KNOWN = 1e9  # degrees of freedom that stand for a known variance, as a binary response's is
_NORMAL = 13.8  # Jarque and Bera's χ² at P = 0.001, below which a response keeps the exact t test


@dataclass(frozen=True)
class Design:
    """What every response is fitted to."""

    terms: Floats
    factors: Floats | None = None  # strongest first; a response with few samples gets fewer
    contexts: Floats | None = None  # between which the variance may differ

    def for_samples(self, count: int) -> Floats:
        if self.factors is None:
            return self.terms
        room = max(count - self.terms.shape[1], 0) // SAMPLES_PER_TERM
        return np.hstack([self.terms, self.factors[:, :room]])


@dataclass(frozen=True)
class Panel:
    """Responses with the same samples and variance components share a model."""

    projected: Singles  # samples × responses: P y, over the noise's standard deviation
    sd: Floats  # that deviation; zero if the response cannot be tested
    model: Indices  # of each response; the other arrays have an entry for each model
    heritability: Floats
    freedom: Floats
    tail_freedom: Floats  # less, where the variance was estimated within contexts
    converged: Mask
    pattern: Indices
    patterns: Mask  # patterns × samples: which were observed
    information: Information
    law: Indices  # of each response, among ``cases`` or ``residuals``; −1 if it is normal
    cases: Laws | None
    residuals: Laws | None

    @cached_property
    def traits(self) -> Traits:
        return Traits(self.projected)

    @cached_property
    def n(self) -> Indices:
        """Each response's number of samples."""
        return self.patterns.sum(axis=1)[self.pattern[self.model]]

    @property
    def binary(self) -> Mask:
        return self.freedom[self.model] == KNOWN


def fit_panel(Y: Floats, design: Design, kinship: Kinship) -> Panel:
    """Fit responses, NaN where they are missing."""
    (n, m), (patterns, which) = Y.shape, _patterns(Y)
    projected = np.zeros((m, n), np.float32)
    sd, model = np.zeros(m), np.zeros(m, dtype=np.intp)
    nulls, rows, chances = list[Null](), [], {}
    for columns, null in _fits(Y, patterns, which, design, kinship):
        residual = null.residual.reshape(len(null.gains), len(columns))
        freedom = tail = KNOWN if null.binary else max(null.freedom, LEAST_FREEDOM)
        if null.logistic is not None:
            sd[columns] = null.testable
            chances[columns[0]] = np.full(n, np.nan)
            chances[columns[0]][null.observed] = null.logistic.chances
        elif null.freedom >= LEAST_FREEDOM:
            sd[columns] = np.sqrt(squares(residual) / freedom)
        if design.contexts is not None and null.frame.scale is not None:
            seen = null.observed
            tail = min(tail, context_freedom(design.contexts[seen], null.frame.scale[seen]))
        residual = residual / np.where(sd[columns] > 0, sd[columns], np.inf) * null.gains[:, None]
        projected[columns] = null.frame.back(residual.astype(np.float32)).T * null.observed
        model[columns] = len(nulls)
        converged = null.logistic is None or null.logistic.converged
        rows.append((null.heritability, freedom, tail, converged, which[columns[0]]))
        nulls.append(replace(null, response=np.zeros(0), logistic=None))
    law, cases, residuals = np.full(m, -1), None, None
    odd = _not_normal(projected, patterns.sum(axis=1)[which]) & (sd > 0)
    odd[list(chances)] = False
    if odd.any():
        law[odd] = np.arange(odd.sum())
        residuals = Laws.of_residuals(np.where(patterns[which[odd]], projected[odd], np.nan))
    if chances:
        law[list(chances)] = np.arange(len(chances))
        cases = Laws.of_cases(np.array(list(chances.values())))
    heritability, freedoms, tails, done, pattern = map(np.array, zip(*rows, strict=True))
    by_model = heritability, freedoms, tails, done, pattern
    information = Information.of(nulls, kinship)
    return Panel(projected.T, sd, model, *by_model, patterns, information, law, cases, residuals)


def panel_cells(Y: Floats, design: Design, dense: bool) -> Floats:
    """About how many numbers each response adds to a panel."""
    (n, m), (patterns, which) = Y.shape, _patterns(Y)
    count, first = patterns.sum(axis=1)[which], np.zeros(m, dtype=bool)
    first[np.unique(which, return_index=True)[1]] = True
    binary = is_binary(Y)
    own = binary | (count < n) | (design.contexts is not None)
    cells = n * (1.0 + own * (design.for_samples(n).shape[1] + 2))
    frames = np.where(binary, count**2, first * np.minimum(count**2, 2 * n * (n - count)))
    return cells + 2 * dense * frames


def _patterns(Y: Floats) -> tuple[Mask, Indices]:
    """The distinct sets of observed samples, in rows, and each response's."""
    observed = ~np.isnan(Y.T)
    if observed.all():
        return observed[:1], np.zeros(len(observed), dtype=np.intp)
    numbers: dict[bytes, int] = {}
    packed = np.packbits(observed, axis=1)
    which = np.array([numbers.setdefault(each.tobytes(), len(numbers)) for each in packed])
    return observed[np.unique(which, return_index=True)[1]], which


def _fits(
    Y: Floats, patterns: Mask, which: Indices, design: Design, kinship: Kinship
) -> Iterator[tuple[Indices, Null]]:
    counts = patterns.sum(axis=1)
    alone = is_binary(Y) | (counts[which] == 0)
    alike: dict[tuple[int, bytes], tuple[Floats | None, list[int]]] = {}
    for j, pattern in enumerate(which.tolist()):
        scale = None
        if alone[j]:
            yield np.array([j]), fit_null(Y[:, j], design.for_samples(counts[pattern]), kinship)
            continue
        if design.contexts is not None:
            scale = context_scale(Y[:, j], design.for_samples(counts[pattern]), design.contexts)
        key = pattern, b"" if scale is None else scale.tobytes()
        alike.setdefault(key, (scale, []))[1].append(j)
    for (pattern, _), (scale, members) in alike.items():
        columns, terms = np.array(members), design.for_samples(counts[pattern])
        values = Y if len(columns) == len(which) else Y[:, columns]
        for some, null in fit_alike(values, terms, kinship, scale):
            yield columns[some], null


def _not_normal(rows: Singles, n: Indices) -> Mask:
    """By skewness and heavy tails. The rows add up to zero, and are zero where missing."""
    square, n = rows * rows, np.maximum(n, 1)
    second = np.maximum(square.sum(axis=1, dtype=float) / n, 1e-30)
    skew = np.einsum("ij,ij->i", square, rows) / n / second**1.5
    excess = np.maximum(np.einsum("ij,ij->i", square, square) / n / second**2 - 3, 0)
    return n * (skew**2 / 6 + excess**2 / 24) > _NORMAL
