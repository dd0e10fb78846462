"""The tests of a tile of pairs, by generalised least squares at each response's null variances.

For a variant's columns X, with u = XᵀPy and G = XᵀPX, the effects are G⁻u, and they explain uᵀG⁻u
of yᵀPy. A term is tested by what it explains beyond the others, over what all of them leave.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri_exp, stdtrit

from dppflow.core.arrays import Floats, Indices, Mask
from dppflow.core.association.panel import Panel
from dppflow.core.association.products import Singles
from dppflow.core.association.tails import log_tail
from dppflow.core.association.terms import Terms
from dppflow.core.mixed.factors import carriers
from dppflow.core.mixed.tuning import FEWEST_CARRIERS

Columns = Callable[[Indices | slice], list[Singles]]  # of some variants, as ``Terms`` gives them

_CACHED = 2**18  # numbers in a step's arrays, which then stay in the processor's cache
EXPLAINED = 1e-4  # in single precision, a column with less left by the others is not tested
_ROUNDING = 1e-7  # of a sum of squares, in single precision
_NORMAL_WITHIN = 2.0  # z, within which the saddlepoint changes nothing that matters (as in SAIGE)


@dataclass(frozen=True)
class Tests:
    """A row for each pair and term. A term of several columns has no single effect."""

    marker: Indices
    response: Indices
    term: NDArray[np.int8]  # among ``Terms.tests``
    effect: Floats
    se: Floats
    log_p: Floats
    df: NDArray[np.int16]
    lod: Floats
    effects: Floats  # rows × contrasts, as of each founder or context
    errors: Floats
    n: Indices
    frequency: Floats
    carriers: Floats  # samples with the rarer allele, if they were asked for

    def __len__(self) -> int:
        return len(self.marker)

    def take(self, rows: Indices | Mask) -> "Tests":
        return Tests(*(getattr(self, each.name)[rows] for each in fields(self)))

    @classmethod
    def blank(cls, count: int, contrasts: int) -> "Tests":
        """Rows that could not be tested."""
        zero, real = np.zeros(count, np.intp), np.full(count, np.nan)
        term, df = np.zeros(count, np.int8), np.zeros(count, np.int16)
        wide = np.full((count, contrasts), np.nan)
        return cls(zero, zero, term, real, real, real, df, real, wide, wide, zero, real, real)

    @classmethod
    def joined(cls, parts: Sequence["Tests"], contrasts: int = 0) -> "Tests":
        if not parts:
            return cls.blank(0, contrasts)
        columns = ([getattr(part, each.name) for part in parts] for each in fields(cls))
        return cls(*map(np.concatenate, columns))


@dataclass(frozen=True)
class Tile:
    """Some variants against some of a panel's models."""

    panel: Panel
    terms: Terms
    columns: Columns
    models: Indices
    gram: Floats  # variants × models × k × k
    floor: Floats  # variants × models × k: the least that a column must add
    inverse: Floats
    rank: Indices

    @classmethod
    def of(
        cls, panel: Panel, terms: Terms, columns: Columns, count: int, models: Indices
    ) -> "Tile":
        k, information = len(terms.names), panel.information.of_models(models)
        gram, floor = np.empty((count, len(models), k, k)), np.empty((count, len(models), k))
        step = max(_CACHED // max(len(panel.projected), len(information.spans)), 64)
        step *= min(len(information.parts), 16)  # each costs a few calls
        for some in (slice(at, at + step) for at in range(0, count, step)):
            gram[some], floor[some] = information(columns(some))
        floor *= EXPLAINED
        kept = np.ones(k, dtype=bool)
        return cls(panel, terms, columns, models, gram, floor, *_inverse(gram, floor, kept))

    def least_explained(self, p_max: float) -> Floats:
        """For each model, a little less than any pair with so small a P explains."""
        freedom = self.panel.freedom[self.models]
        ratio = np.square(stdtrit(freedom - 1, max(p_max, 1e-100) / 2))
        return 0.999 * freedom * ratio / (freedom - 1 + ratio)

    def tests(
        self, i: Indices, j: Indices, u: Floats, contrasts: Floats, leverage: Floats
    ) -> Tests:
        """Of variants i with responses j, whose scores are u. Untestable ones are left out.

        ``contrasts`` has a row for each term's effect, zero if it has none, and then any others.
        ``leverage`` is the largest share of each variant's variance that one sample has.
        """
        panel, names = self.panel, np.array(self.terms.names)
        model = panel.model[j]
        at = self.models.searchsorted(model)
        inverse, rank, freedom = self.inverse[i, at], self.rank[i, at], panel.freedom[model]
        beta = np.einsum("pab,pb->pa", inverse, u)
        explained, left = np.einsum("pa,pa->p", beta, u), freedom - rank
        residual = np.maximum(freedom - explained, _ROUNDING * freedom)
        variance = residual / np.maximum(left, 1)
        spread = np.einsum("ca,vmab,cb->vmc", contrasts, self.inverse, contrasts)
        spread = np.where(self._estimable(contrasts), spread, np.nan)[i, at]
        estimates = beta @ contrasts.T + 0 * spread
        errors = np.sqrt(spread * variance[:, None])
        below = np.minimum(left, panel.tail_freedom[model])
        count, parts = len(self.terms.tests), []
        for term, name in enumerate(self.terms.tests):
            if single := contrasts[term].any():
                gain = np.square(estimates[:, term]) / spread[:, term]
                df = np.isfinite(gain).astype(np.int16)
            else:
                others, fewer = _inverse(self.gram, self.floor, names != name)
                gain = explained - np.einsum("pa,pab,pb->p", u, others[i, at], u)
                gain, df = np.maximum(gain, 0.0), (rank - fewer[i, at]).astype(np.int16)
            valid = (df > 0) & (left >= 1) & (panel.sd[j] > 0)
            rows: Any = slice(None) if valid.all() else np.flatnonzero(valid)
            sd, unknown = panel.sd[j[rows]], np.full(np.count_nonzero(valid), np.nan)
            tests = Tests(
                i[rows],
                j[rows],
                np.full(len(sd), term, np.int8),
                estimates[rows, term] * sd,
                errors[rows, term] * sd,
                log_tail(gain[rows] / variance[rows] / df[rows], df[rows], below[rows]),
                df[rows],
                _lod(gain[rows], residual[rows], panel.n[j[rows]], panel.binary[j[rows]]),
                estimates[rows, count:] * sd[:, None],
                errors[rows, count:] * sd[:, None],
                panel.n[j[rows]],
                unknown,
                unknown,
            )
            if single and (panel.law >= 0).any():
                self._mend_tails(tests, contrasts[term], leverage)
            parts.append(tests)
        return parts[0] if len(parts) == 1 else Tests.joined(parts)

    def _estimable(self, contrasts: Floats) -> Mask:
        """A contrast c is estimable if c G⁻ G = c."""
        if contrasts.shape[1] == 1:
            return np.repeat((self.rank > 0)[..., None], len(contrasts), axis=-1)
        scale = np.sqrt(np.maximum(self.floor, 1e-300))[..., None, :]
        missed = np.abs(contrasts @ self.inverse @ self.gram - contrasts) / scale
        return missed.max(axis=-1) < 0.02 * (np.abs(contrasts) / scale).max(axis=-1)

    def _mend_tails(self, tests: Tests, contrast: Floats, leverage: Floats) -> None:
        """Saddlepoint tails, for binary responses and for rare markers with skewed ones."""
        panel, z = self.panel, tests.effect / tests.se
        rows = np.flatnonzero((np.abs(z) > _NORMAL_WITHIN) & (panel.law[tests.response] >= 0))
        binary = panel.binary[tests.response[rows]]
        for laws, at in ((panel.cases, rows[binary]), (panel.residuals, rows[~binary])):
            if laws is not None and laws is panel.residuals and len(contrast) == 1:
                at = at[
                    laws.may_matter(
                        panel.law[tests.response[at]], z[at], leverage[tests.marker[at]]
                    )
                ]
            if laws is None or not len(at):
                continue
            variants, own = np.unique(tests.marker[at], return_inverse=True)
            columns = np.stack([each.T for each in self.columns(variants)])
            model = panel.model[tests.response[at]]
            weights = self.inverse[tests.marker[at], self.models.searchsorted(model)] @ contrast
            weights /= np.abs(weights).max(axis=1, keepdims=True)
            score = z[at] / np.sqrt(1 + (np.square(z[at]) - 1) / panel.freedom[model])
            if laws is panel.residuals:
                score = self._dealt(score, columns, own, weights, tests.response[at])
            logs, gains = laws.tails(columns, own, weights, panel.law[tests.response[at]], score)
            tests.log_p[at] = np.maximum(tests.log_p[at], logs)
            if laws is panel.cases:  # the error then agrees with P, as meta-analysis needs
                tests.effect[at] *= gains
                deviates = -ndtri_exp(np.minimum(tests.log_p[at], -1e-3) - np.log(2))
                tests.se[at] = np.abs(tests.effect[at]) / deviates

    def _dealt(
        self, score: Floats, columns: Singles, own: Indices, weights: Floats, responses: Indices
    ) -> Floats:
        """With few carriers, at most the score among residuals that are dealt at random.

        The mixed model's may be a little more than any dealing could give.
        """
        found = np.empty(len(own))
        for rows in np.array_split(np.arange(len(own)), len(own) * columns.shape[2] // _CACHED + 1):
            x = np.einsum("pa,api->pi", weights[rows].astype(np.float32), columns[:, own[rows]])
            r, n = self.panel.projected.T[responses[rows]], self.panel.n[responses[rows]]
            seen = self.panel.patterns[self.panel.pattern[self.panel.model[responses[rows]]]]
            x = (x - ((x * seen).sum(axis=1) / n)[:, None]) * seen
            square = np.vecdot(x, r) ** 2 * n / np.vecdot(x, x) / np.vecdot(r, r)
            found[rows] = np.where(carriers(x.T) <= FEWEST_CARRIERS, square, np.inf)
        return np.copysign(np.sqrt(np.fmin(found, score * score)), score)


def _lod(gain: Floats, residual: Floats, n: Indices, binary: Mask) -> Floats:
    return np.where(binary, gain, n * np.log1p(gain / residual)) / (2 * np.log(10))


def _inverse(gram: Floats, floor: Floats, used: Mask) -> tuple[Floats, Indices]:
    """G⁻ and its rank, by sweeping the used columns in turn. One that adds nothing is dropped."""
    swept, kept = gram.copy(), np.zeros(floor.shape, dtype=bool)
    if gram.shape[-1] == 1:
        kept = (gram[..., 0] > floor) & used
        return 1 / np.where(kept[..., None], gram, np.inf), kept.sum(axis=-1)
    for a in np.flatnonzero(used):
        kept[..., a] = swept[..., a, a] > floor[..., a]
        pivot = 1 / np.where(kept[..., a], swept[..., a, a], np.inf)
        row = swept[..., a, :] * pivot[..., None]
        swept -= swept[..., :, a, None] * row[..., None, :]
        swept[..., a, :] = swept[..., :, a] = row
        swept[..., a, a] = -pivot
    return -swept * (kept[..., :, None] & kept[..., None, :]), kept.sum(axis=-1)
