"""How often a permuted predictor reaches a statistic, down to the 10⁻⁹ that a genome needs.

Nothing is extrapolated. Subset simulation (Au and Beck 2001) keeps the top quarter of a sample of
permutations, lets each wander among those that stay above the cut, and repeats. The chance of the
k-th cut is 4⁻ᵏ.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import gammaln, ndtr, ndtri, owens_t

from dppflow.core.arrays import Floats, Indices, Mask

_CHAINS, _STEPS = 64, 4  # a level has their product of permutations
_MOST_RUNS = 8
_ACCEPTED = 0.4  # the share of moves that the step is tuned to (Papaioannou and others 2015)
_ROUNDING = 1e-4  # a permutation that gives the data's own statistic, in single precision, ties

Statistic = Callable[
    [Floats, Indices], Floats
]  # of permuted predictors in rows, and which they are


class Tail:
    """P(statistic ≥ t) for a random one of the ``predictors``, with its samples permuted.

    ``predictors`` has a row of sorted values for each, and like rows are near each other. The
    chances that matter most are those near ``level``. Cuts are added as they are needed.
    """

    def __init__(
        self, statistic: Statistic, predictors: Floats, level: float, rng: np.random.Generator
    ) -> None:
        self._statistic, self._predictors, self._level, self._rng = (
            statistic,
            predictors,
            level,
            rng,
        )
        self._runs = [_Run(self._evaluate, predictors.shape[1] + 1, rng)]

    @property
    def margin(self) -> float:
        """The factor of 2.5 standard errors, about ``level``. Chains make each cut's share about
        three times as variable as independent draws would."""
        cuts = max(-np.log(self._level) / np.log(_STEPS), 1)
        return float(np.exp(2.5 * np.sqrt(3 * cuts * (1 - 1 / _STEPS) / _CHAINS / len(self._runs))))

    def chance(self, values: Floats, least: float) -> Floats:
        """No chance is told apart below ``least``. The first run alone goes far below the level."""
        values, near = values - _ROUNDING * np.abs(values), self._level / _STEPS**2
        for at, run in enumerate(self._runs):
            run.reach(values.max(), max(least, near) if at else least)
        each = np.array([run.chance(values) for run in self._runs])
        mean = each.mean(axis=0)
        return np.maximum(np.where(mean > near, mean, np.minimum(each[0], mean)), least)

    def sharpen(self, value: float) -> None:
        """Add runs for as long as a value's chance is within the margin of the level."""
        while len(self._runs) < _MOST_RUNS:
            ratio = self.chance(np.array([value]), self._level / self.margin / 2)[0] / self._level
            if not 1 / self.margin < ratio < self.margin:
                return
            self._runs.append(_Run(self._evaluate, self._predictors.shape[1] + 1, self._rng))

    def _evaluate(self, states: Floats) -> Floats:
        """A state is independent normals: the first picks a predictor, and the rest order it."""
        count = len(self._predictors)
        chosen = np.minimum((ndtr(states[:, 0]) * count).astype(int), count - 1)
        permuted = np.empty_like(states[:, 1:])
        np.put_along_axis(permuted, np.argsort(states[:, 1:]), self._predictors[chosen], axis=1)
        return self._statistic(permuted, chosen)


class _Run:
    def __init__(
        self, statistic: Callable[[Floats], Floats], width: int, rng: np.random.Generator
    ) -> None:
        self.statistic, self.rng, self.step = statistic, rng, 0.6
        self.states = rng.standard_normal((_CHAINS * _STEPS, width))
        self.values = np.concatenate([statistic(each) for each in np.split(self.states, _STEPS)])
        self.levels = [(-np.inf, 1.0, np.sort(self.values))]  # a cut, its chance, values above it

    def reach(self, value: float, least: float) -> None:
        while True:
            _, chance, ordered = self.levels[-1]
            cut = ordered[-_CHAINS - 1]
            above = np.flatnonzero(self.values > cut)
            if cut >= value or chance < least * _STEPS or not len(above):
                return
            self._wander(np.resize(self.rng.permutation(above), _CHAINS), cut)
            self.levels.append((cut, chance * len(above) / len(ordered), np.sort(self.values)))

    def _wander(self, seeds: np.ndarray, cut: float) -> None:
        """Crank–Nicolson moves leave the normal law as it is, so only the cut can refuse one."""
        states, values = self.states[seeds], self.values[seeds]
        visited = []
        for _ in range(_STEPS):
            noise = self.rng.standard_normal(states.shape)
            moved = np.sqrt(1 - self.step**2) * states + self.step * noise
            found = self.statistic(moved)
            accepted = found > cut
            states, values = (
                np.where(accepted[:, None], moved, states),
                np.where(accepted, found, values),
            )
            self.step = min(self.step * np.exp(accepted.mean() - _ACCEPTED), 1.0)
            visited.append((states, values))
        self.states, self.values = map(np.concatenate, zip(*visited, strict=True))

    def chance(self, values: Floats) -> Floats:
        found = np.ones(len(values))
        for cut, chance, ordered in self.levels:
            beyond = len(ordered) - np.searchsorted(ordered, values[values > cut])
            found[values > cut] = chance * (beyond + 1) / (len(ordered) + 1)
        return found


def can_reach(carriers: Indices, n: int, level: float) -> Mask:
    """Whether a predictor's carriers can be dealt in enough ways for so small a P (Tarone 1990).

    One that cannot is left out. Its null has atoms, and rounding past the last would be proof.
    """
    ways = gammaln(n + 1) - gammaln(carriers + 1) - gammaln(n - carriers + 1)
    return np.asarray((ways >= -np.log(level)) | (2 * carriers >= n))


def effective_count(linkage: Floats, n_voxels: int, level: float) -> float:
    """How many independent predictors a search is worth, at most, by Hunter's (1976) bound.

    ``linkage`` is each one's largest |correlation| with an earlier one. It counts for the chance
    that this one stays below a z that it passes: the z that Bonferroni asks of a single voxel.
    """
    chance = level / (2 * len(linkage) * n_voxels)
    r = np.minimum(linkage, 1.0)
    return max(float(2 * owens_t(-ndtri(chance), np.sqrt((1 - r) / (1 + r))).sum() / chance), 1.0)
