"""Several causes of one trait, from its scores and their LD.

The trait is a response, or the responses projected on a pattern. A set of causes is worth its
log likelihood ratio less its variants' prices. Causes in LD are placed in pairs, as moving one at
a time ends at a marker between them.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from dppflow.core.arrays import Floats, Indices
from dppflow.core.finemap.ld import LD
from dppflow.core.finemap.tuning import LINKED, NEIGHBOURS, SAME, TAGS
from dppflow.core.mixed.tuning import SAMPLES_PER_TERM

_EXPLAINED = 1e-4  # the share of a column below which other causes are taken to contain it
_EXACT = 1e-5  # the share of a trait's variance that single precision may leave of an exact fit


@dataclass(frozen=True)
class Trait:
    """With ``freedom``, the noise level is unknown, and z² is in units of the mean square."""

    z: Floats  # of each column
    ld: LD
    prices: Floats  # of each variant
    freedom: float = np.inf

    def given(self, causes: Sequence[int]) -> "Conditional":
        columns = self.ld.columns(causes)
        rows = self.ld.rows(columns)
        values, vectors = np.linalg.eigh(rows[:, columns])
        root = vectors[:, values > _EXPLAINED] / np.sqrt(values[values > _EXPLAINED])
        basis, along = root.T @ rows, root.T @ self.z[columns]
        return Conditional(self, self.z - along @ basis, basis, float(along @ along))

    def effects(self, causes: Sequence[int]) -> Floats:
        """The least-squares effects of the causes' columns."""
        columns = self.ld.columns(causes)
        R = self.ld.rows(columns)[:, columns]
        return np.asarray(np.linalg.lstsq(R, self.z[columns], _EXPLAINED)[0])

    def worth(self, causes: Sequence[int]) -> float:
        square = self.given([]).squares(np.asarray(self.given(causes).explained))
        return float(square / 2 - self.prices[list(causes)].sum())

    def deflated(self, squares: Floats, inflation: float) -> Floats:
        """Likelihood ratios, once the squares of their scores are divided by ``inflation``."""
        if np.isinf(self.freedom) or inflation == 1:
            return squares / inflation
        return -self.freedom * np.log1p(np.expm1(-squares / self.freedom) / inflation)

    def distinct(self, causes: Sequence[int]) -> bool:
        """Whether none is all but a sum of the others, which would magnify the scores' errors."""
        columns = self.ld.columns(causes)
        R = self.ld.rows(columns)[:, columns]
        inflation = np.linalg.inv(R + np.diag(1 - R.diagonal() + _EXPLAINED)).diagonal()
        return bool((inflation.reshape(-1, self.ld.width).min(axis=1) < 1 / (1 - SAME)).all())

    def select(self, start: Sequence[int] = (), fixed: Sequence[int] = ()) -> list[int]:
        """Add, drop and move causes while the set's worth rises. ``fixed`` ones are in all sets."""
        causes, fixed = list(start), list(fixed)
        best = self.worth(fixed + causes)
        room = (self.freedom / SAMPLES_PER_TERM - len(fixed)) / self.ld.width

        def take(trial: list[int]) -> bool:
            nonlocal causes, best
            if set(trial) == set(causes) or len(trial) > max(room, 1):
                return False
            if (worth := self.worth(fixed + trial)) <= best + 1e-3 or not self.distinct(trial):
                return False
            causes, best = trial, worth
            return True

        def others(*removed: int) -> list[int]:
            return [each for each in causes if each not in removed]

        moved = True
        while moved:
            moved = False
            while take(causes + self.given(fixed + causes).best()):
                moved = True
            for cause in list(causes):
                moved |= take(others(cause) + self.given(fixed + others(cause)).best())
            for cause in [] if moved or self.ld.width > 1 else list(causes):
                linked = np.intersect1d(self.ld.region([cause]), causes).tolist()
                pair = [cause, *self.partner(cause, causes)]
                for some in [pair, linked][: (cause in causes) * (1 + (len(linked) > 2))]:
                    left, rest = self.given(fixed + others(*some)), others(*some)
                    moved |= take(rest + left.best_pair(some)) | take(rest + left.best())
        return causes

    def partner(self, cause: int, causes: Sequence[int]) -> list[int]:
        """The other cause that is most in LD with this one, if any is."""
        rest = [each for each in causes if each != cause]
        r2 = self.ld.r2([cause])[0, rest]
        return [rest[int(r2.argmax())]] if r2.max(initial=0.0) >= LINKED else []

    def loci(self, causes: Sequence[int], ranks: Indices) -> list[list[int]]:
        """The causes, with two that may stand for one untyped cause between them put together.

        Those have effects in coupling, and are in close LD, or in looser LD with no variant
        between them. ``ranks`` are the variants' places along the genome.
        """
        groups, effects = [], self.effects(causes).reshape(len(causes), self.ld.width)
        effect, left = dict(zip(causes, effects, strict=True)), list(causes)
        while left:
            groups.append([cause := left.pop(0)])
            for other in self.partner(cause, left):
                R = self.ld.rows(self.ld.columns([cause]))[:, self.ld.columns([other])]
                r = effect[cause] @ R @ effect[other]
                r /= np.linalg.norm(effect[cause]) * np.linalg.norm(effect[other]) + 1e-300
                if r >= np.sqrt(TAGS / 2 if abs(ranks[cause] - ranks[other]) == 1 else TAGS):
                    groups[-1].append(left.pop(left.index(other)))
        return groups

    def place(self, locus: Sequence[int], causes: Sequence[int]) -> tuple[Indices, Floats]:
        """The variants that could be a locus, and the χ² of each, given the other causes.

        Two causes that are one locus share its evidence, in proportion to their effects.
        """
        others = [each for each in causes if each not in locus]
        if len(locus) == 1:
            return self._alternatives(locus[0], others)
        region, rest = self.ld.region(locus), self.given(others)
        joint = rest.squares(np.asarray(self.given(causes).explained - rest.explained))
        effects = self.effects([*locus, *others]).reshape(-1, self.ld.width)[:2]
        sizes, parts = np.linalg.norm(effects, axis=1), []
        for size, other in zip(sizes, locus[::-1], strict=True):
            squares = self.given([*others, other]).each()[region]
            parts.append(squares - 2 * logsumexp(squares / 2) + 2 * np.log(size / sizes.sum()))
        return region, np.maximum(joint + 2 * logsumexp(np.array(parts) / 2, axis=0), 0.0)

    def _alternatives(self, cause: int, others: Sequence[int]) -> tuple[Indices, Floats]:
        """The place of a partner in LD is summed over, as is whether it is there at all.

        The null has the partner anywhere but at the cause.
        """
        region, partner = self.ld.region([cause]), self.partner(cause, others)
        if not partner or self.ld.width > 1:
            return region, self.given(others).each()[region]
        left = self.given([each for each in others if each not in partner])
        places = self.ld.region([cause, *partner], NEIGHBOURS)
        region = np.union1d(region, places)
        own, other = self.ld.r2([cause, *partner])
        alone = left.each() / 2
        logs = left.pairs(region, places) / 2 - self.prices[places]
        # Of a pair, this cause is the one that lies nearer to it.
        logs[(own - other)[region, None] < (own - other)[places]] = -np.inf
        single = np.where(own[region] >= other[region], alone[region], -np.inf)
        apart = places[(own[places] < TAGS) | (other[places] > own[places])]
        null = logsumexp(np.r_[0.0, alone[apart] - self.prices[apart]])
        return region, np.maximum(2 * (np.logaddexp(logsumexp(logs, axis=1), single) - null), 0.0)


@dataclass(frozen=True)
class Conditional:
    """A trait less some causes."""

    trait: Trait
    z: Floats
    basis: Floats  # the columns' coordinates along an orthonormal basis of the causes
    explained: float

    def squares(self, explained: Floats) -> Floats:
        """The likelihood-ratio χ² of explaining so much more, with Bartlett's correction."""
        if np.isinf(freedom := self.trait.freedom):
            return explained
        left = max(freedom - self.explained, _EXACT * freedom)
        ratio = np.maximum(left - explained, _EXACT * freedom) / left
        return -max(freedom - len(self.basis) - 1.5, 0.0) * np.log(ratio)

    def each(self) -> Floats:
        """Each variant's χ²; zero for one that the causes all but contain."""
        width = self.trait.ld.width
        if width == 1:
            left = 1 - np.square(self.basis).sum(axis=0)
            return self.squares(self.z**2 / np.where(left > 1 - SAME, left, np.inf))
        z = self.z.reshape(-1, width, 1)
        basis = self.basis.T.reshape(len(z), width, len(self.basis))
        left = np.eye(width) - SAME * basis @ basis.transpose(0, 2, 1)
        return self.squares((z * np.linalg.solve(left, z)).sum(axis=(1, 2)))

    def pairs(self, first: Indices, second: Indices) -> Floats:
        """The χ² of each pair of single columns; zero for two that cannot be told apart."""
        A, B = self.basis[:, first], self.basis[:, second]
        a, b = 1 - np.square(A).sum(axis=0)[:, None], 1 - np.square(B).sum(axis=0)
        r, x, y = (
            self.trait.ld.rows(first)[:, second] - A.T @ B,
            self.z[first, None],
            self.z[second],
        )
        apart = a * b - r * r > (1 - SAME) * np.maximum(np.maximum(a, b), 1 - SAME)
        determinant = np.where(apart, a * b - r * r, np.inf)
        return self.squares((b * x * x - 2 * r * x * y + a * y * y) / determinant)

    def best(self) -> list[int]:
        """The variant that adds most, if any pays its price."""
        gains = self.each() / 2 - self.trait.prices
        return [int(gains.argmax())] if gains.max() > 0 else []

    def best_pair(self, near: Sequence[int]) -> list[int]:
        """Two causes that cancel mark a haplotype, whose best tag may be in LD with neither."""
        ld, prices = self.trait.ld, self.trait.prices
        places = ld.region(near, NEIGHBOURS)
        places = ld.region(places, len(places) + NEIGHBOURS)
        gains = self.pairs(places, places) / 2 - prices[places] - prices[places, None]
        return list({int(places[at]) for at in np.unravel_index(gains.argmax(), gains.shape)})
