"""The variants among which a round searches. They move its power and time, and no error rate."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from dppflow.core.arrays import Floats, Indices
from dppflow.core.finemap.ld import orthonormalised
from dppflow.core.finemap.objective import locus_price
from dppflow.core.finemap.prior import (
    FAR,
    CisPrior,
    chance_seen,
    count_pairs,
    distance_classes,
    slab_factors,
)
from dppflow.core.finemap.tuning import (
    CIS,
    DISTANCES,
    HIT,
    LINKED,
    MARGIN,
    NEIGHBOURS,
    OCCAM,
    PANEL_CELLS,
    SEEDS,
    SKETCH,
    TAGS,
)
from dppflow.core.linalg import squares, unit
from dppflow.core.mixed.common import CommonNoise
from dppflow.methods.mapping.effects import Effects
from dppflow.methods.mapping.jobs import cell_numbers
from dppflow.routes.pairs.residuals import Offsets, Panel, panel_width
from dppflow.routes.pairs.screening import Hits, Screen, Tally
from dppflow.routes.pairs.variants import Variants


@dataclass(frozen=True)
class Thresholds:
    """The χ² from which a pair is worth a closer look: one response in five passes by chance."""

    pairs: Floats  # how many lie in each class of distance
    least: Floats  # in each class
    m: int

    @classmethod
    def of(cls, variants: Variants) -> "Thresholds":
        responses = variants.study.response_coordinates
        pairs = count_pairs(np.sort(variants.places[variants.tested]), responses)
        near = np.r_[DISTANCES <= CIS, False]
        tests = np.where(near, pairs[near].sum(), pairs.sum()) / len(responses)
        least = chdtri(1, 0.2 / np.maximum(tests, 1.0))
        return cls(pairs, np.maximum(least, min(HIT**2, least[FAR])), len(responses))

    def prior(self, signals: Indices, squares: Floats, classes: Indices) -> CisPrior:
        """Learnt from pairs, of which those of one signal have one cause at most."""
        seen = squares >= self.least[classes]
        job = signals[seen], slab_factors(squares[seen]), classes[seen]
        return CisPrior.learn(*job, self.pairs, chance_seen(self.least), self.m)


@dataclass(frozen=True)
class Survey:
    """A screen of all pairs."""

    peaks: Hits  # near each response's best on each chromosome, if that is worth a look
    tally: Tally

    @classmethod
    def of(
        cls, screen: Screen, noise: CommonNoise, panels: Iterable[Panel], rule: Thresholds
    ) -> "Survey":
        parts, tally, variants = [], None, screen.variants
        for panel in panels:
            hits, counted = screen.responses(panel, noise, (rule.least[FAR], rule.least[0]), MARGIN)
            parts.append(hits.near_best(cell_numbers(variants, hits), MARGIN))
            tally = counted if tally is None else tally + counted
        assert tally is not None
        return cls(Hits.joined(parts), tally)


def classes(variants: Variants, hits: Hits) -> Indices:
    responses = variants.study.response_coordinates[hits.traits]
    return distance_classes(variants.places[hits.variants], responses)


def pattern_hits(
    screen: Screen, noise: CommonNoise, panels: Iterable[Panel], effects: Effects, offsets: Offsets
) -> tuple[Hits, Hits]:
    """Of the responses projected on each pattern: with its loci; and without, or of a factor."""
    F, free, count = noise.white_factors, noise.whitening.freedom, len(effects.programmes)
    traits, through = np.zeros((len(F), count)), np.zeros((F.shape[1], count))
    gram, sizes = np.eye(F.shape[1]), np.zeros(count)
    for panel in panels if count else ():
        V = (offsets.V[panel.responses] * panel.gains[:, None]).astype(np.float32)
        traits += panel.values.T @ V
        through, gram = through + panel.loadings.T @ V, gram + panel.loadings.T @ panel.loadings
        sizes += squares(V)
    traits += F @ (solved := np.linalg.solve(gram, through)) * np.sqrt(free)
    left, norms = unit(traits)
    signal = noise.whitening(offsets.T) * (sizes - (through * solved).sum(axis=0))
    signal /= np.maximum(np.maximum(norms, np.sqrt(squares(signal))), 1e-300)
    columns = np.hstack([unit(left + signal)[0], left, F]) * np.sqrt(free)
    if not columns.size:
        return Hits.joined([]), Hits.joined([])
    least = min(HIT**2, chdtri(1, min(NEIGHBOURS / screen.variants.count, 1.0)))
    hits = screen.traits(columns, noise, least)
    counts = np.array([*(len(each.variants) + 1 for each in effects.programmes), *[1] * F.shape[1]])
    prices = np.array([locus_price(screen.variants.count, each) for each in counts])
    new = hits.take(hits.traits >= count)
    return hits.take(hits.traits < count), new.take(
        new.squares > 2 * (prices[new.traits - count] - OCCAM)
    )


class _Linkage:
    """LD in a part of the samples, which is enough to tell regions apart."""

    def __init__(self, variants: Variants, wanted: Indices) -> None:
        held = variants.fetch(wanted, variants.study.problem.X.shape[0] // (SKETCH // 2) + 1)
        X, self.variants, self.width = held.design(np.float32), held.variants, held.width
        X -= X.mean(axis=0)
        self.rows = orthonormalised(X, self.width, squares(X))[0].T.reshape(-1, self.width, len(X))

    def r2(self, first: Indices, second: Indices) -> Floats:
        A, B = (self.rows[self.variants.searchsorted(each)] for each in (first, second))
        products = A.reshape(-1, A.shape[2]) @ B.reshape(-1, B.shape[2]).T
        sums = np.square(products).reshape(len(A), self.width, len(B), self.width).sum(axis=(1, 3))
        return np.where(first[:, None] == second, 1.0, sums / self.width)

    def clumps(self, ordered: Indices, most: int) -> list[Indices]:
        """Each starts with the best variant that is left, and takes those in close LD with it."""
        found = list[Indices]()
        while len(ordered) and len(found) < most:
            inside = self.r2(ordered[:1], ordered)[0] >= TAGS / 2
            found.append(ordered[inside])
            ordered = ordered[~inside]
        return found


def propose(
    variants: Variants,
    effects: Effects,
    survey: Survey,
    hits: tuple[Hits, Hits],
    tried: Indices,
    size: int,
) -> tuple[Indices, Indices]:
    """The pool, and the seeds among it. None of those is in LD with one already ``tried``."""
    (n, m), (whole, new) = variants.study.problem.Y.shape, hits
    excess = survey.tally.excess - np.maximum(survey.tally.largest - HIT**2, 0.0)
    seeds = np.argsort(-excess, kind="stable")[: min(size, np.count_nonzero(excess > 1e-6))]
    new = new.take(np.argsort(-new.squares, kind="stable")[: 4 * size])
    whole = whole.take(np.argsort(-whole.squares, kind="stable"))
    shared = effects.shared
    ld = _Linkage(variants, np.concatenate([shared, tried, seeds, new.variants, whole.variants]))
    # Lists of variants, each from the most wanted down. The pool takes from all of them in turn.
    lists: list[Indices] = []
    sure = [effects.variants]
    for number, each in enumerate(effects.programmes):
        own = whole.take(whole.traits == number)
        for r2 in ld.r2(each.variants, own.variants):
            linked = own.take(r2 >= LINKED)
            close = own.take(r2 >= TAGS)
            sure.append(
                close.variants[close.squares >= close.squares.max(initial=0.0) - MARGIN / 2]
            )
            lists.append(linked.variants[:NEIGHBOURS])
    nearest = np.argsort(np.abs(np.arange(-(reach := NEIGHBOURS // 4), reach + 1)), kind="stable")
    if n <= SKETCH:
        lists += list(variants.around(shared, reach)[:, nearest])
    for number in np.unique(new.traits):
        lists += [
            a[: SEEDS // 2] for a in ld.clumps(new.variants[new.traits == number], size // 16)
        ]
    seeds = seeds[ld.r2(seeds, np.r_[shared, tried]).max(axis=1, initial=0.0) < TAGS / 2]
    clumps = ld.clumps(seeds, SEEDS)
    lists += [each[: SEEDS // 2] for each in clumps]
    if n <= SKETCH:  # a cause that masks another is itself faint
        best = np.array([each[0] for each in clumps[: SEEDS // 4]], np.intp)
        lists += list(variants.around(best, reach)[:, nearest[: SEEDS // 2]])

    # Each response's best variants, which may be its own loci.
    peaks = survey.peaks.near_best(cell_numbers(variants, survey.peaks), 0.0)
    peaks = peaks.take(peaks.squares > 2 * np.log(variants.count) + 2 * OCCAM)
    room = min(size, max(2 * PANEL_CELLS // min(m, panel_width(n)), 512)) // variants.width
    best = peaks.variants[np.argsort(-peaks.squares, kind="stable")]
    sure.append(best[np.sort(np.unique(best, return_index=True)[1])][: room // 2])

    wanted = np.concatenate([np.arange(0), *lists])
    turns = np.concatenate([np.arange(0), *(np.arange(len(each)) for each in lists)])
    wanted, pool = wanted[np.argsort(turns, kind="stable")], np.unique(np.concatenate(sure))
    wanted = wanted[np.sort(np.unique(wanted, return_index=True)[1])]
    spare = max(room * min(1.0, 8 * SKETCH / n) ** 0.5 - len(pool), len(lists))
    pool = np.union1d(pool, wanted[~np.isin(wanted, pool)][: int(spare)])
    return pool, np.array([each[0] for each in clumps], dtype=np.intp)
