"""Non-negative factorisation of Â = B Vᵀ into spikes × footprints, without forming Â.

Â's calcium is X B Vᵀ. With the columns of X B orthonormal, each pixel is a short vector, its row
of V, with unit noise in every coordinate. A source is a footprint times one such vector, its
``mix``; its spikes are B @ mix. All the work is done on these pixels × rank numbers, by
hierarchical alternating least squares.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from dppflow.calcium.dynamics import convolve, deconvolve, retention
from dppflow.calcium.search.anatomy import CREDIT
from dppflow.calcium.search.patch import Patch
from dppflow.calcium.search.projection import Factors
from dppflow.calcium.search.regression import without
from dppflow.calcium.search.shapes import cut_out, middle, smooth, smoothed_noise
from dppflow.calcium.sources import Window
from dppflow.core.arrays import Floats, Mask
from dppflow.core.screening import projection_threshold

_REACH = 1.25  # diameters from its centre within which a footprint lies
_SCALES = (1, 3)  # of the smoothing under which seeds are sought
_CLUTTER = 6  # a source has this many times the energy of a quiet place, which neuropil raises
_SAME_TRACE = 0.8  # sources whose cores overlap are one when their traces correlate this well
_SAME_PLACE = 0.75  # ... or when this share of one's core lies in the other's
_SAME_SHAPE = 0.68  # ... or when their footprints have this cosine
_BLEND = 0.1  # a trace of its own has this share of its variance beyond its neighbours' traces
_MISFIT = 0.2  # this share of a source's energy may be shot noise, movement or saturation
_SETTLED = 0.005  # a source rests once a sweep changes its pixels by this share of its energy
_ROUNDS, _SWEEPS = 3, 8


@dataclass
class Component:
    footprint: Floats  # y × x, in deviations of the noise
    core: Mask
    mix: Floats  # norm 1
    energy: float = 0.0  # the footprint's sum of squares


def factorise(patch: Patch, factors: Factors) -> list[Component]:
    """Add sources where the residual is significant, refit them in turn, merge, and repeat."""
    if not factors.V.any():
        return []
    state = _Factorisation(patch, factors)
    for _ in range(_ROUNDS):
        if not state.seed():
            break
        for _ in range(_SWEEPS):
            state.sweep()
            state.merge()
    return state.components


def _around(y: int, x: int, reach: int) -> Window:
    return np.s_[max(y - reach, 0) : y + reach + 1, max(x - reach, 0) : x + reach + 1]


def _is_blend(mix: Floats, neighbours: Floats) -> bool:
    """Whether a trace is a sum of its neighbours', as where two cells overlap."""
    return len(neighbours) > 1 and nnls(neighbours.T, mix)[1] ** 2 < _BLEND


class _Factorisation:
    """The components so far, and the part of V (y × x × rank) that they leave."""

    def __init__(self, patch: Patch, factors: Factors) -> None:
        self.patch, self.live = patch, patch.live
        self.gamma = retention(patch.decay_frames)
        self.calcium = convolve(factors.B, self.gamma)
        self.basis = factors.U
        self.residual = factors.V.reshape(*self.live.shape, -1).copy()
        self.components: list[Component] = []
        self.threshold = np.full(self.live.shape, np.inf)  # the energy that a source there needs
        self.explained = np.zeros(self.live.shape)  # each pixel's energy in the components
        self.changed = np.zeros(self.live.shape)  # ... and in their changes during this sweep

    def _window(self, core: Mask) -> Window:
        reach = int(np.ceil(_REACH * self.patch.diameter)) + 1
        return _around(*middle(core), reach)

    def _pooled(self, images: Floats) -> Floats:
        """Scales × images × y × x: smoothed to suit a speck and a whole cell, with unit noise."""
        scales = self.patch.diameter * np.array(_SCALES)
        return np.array([smooth(images, scale) / smoothed_noise(scale) for scale in scales])

    def seed(self) -> bool:
        """Start a component at the strongest pixel of the residual, while any is significant."""
        before, (n, rank) = len(self.components), self.basis.shape
        pooled = self._pooled(self.residual.transpose(2, 0, 1))
        energy = np.einsum("sryx,sryx->syx", pooled, pooled)
        clutter = _CLUTTER * np.quantile(energy[-1][self.live], 0.25)
        if not self.components:  # what seems clutter may be the fringe of a bright cell
            clutter = min(clutter, energy.max() / 2)
        clutter = np.where(self.patch.ringed, CREDIT * clutter, clutter)
        self.threshold = np.maximum(projection_threshold(1.0, rank, n, self.live.size), clutter)
        spacing = max(round(self.patch.diameter / 6), 1)
        untried = self.live.copy()
        while (open_ := energy * (untried & (energy > self.threshold))).any():
            scale, y, x = np.unravel_index(np.argmax(open_), energy.shape)
            core = np.zeros_like(self.live)
            core[y, x] = True
            mix = pooled[scale, :, y, x] / np.sqrt(energy[scale, y, x])
            component = Component(np.zeros(core.shape), core, mix)
            if all(self._refit(component) for _ in range(2)):
                self.components.append(component)
                rows, columns = self._window(component.core)
                light = self._pooled(component.footprint[None])[..., rows, columns]
                near = pooled[..., rows, columns]
                near -= light * component.mix[:, None, None]
                energy[:, rows, columns] = np.einsum("sryx,sryx->syx", near, near)
            else:
                untried[component.core] = False
            untried[_around(int(y), int(x), spacing)] = False
        return len(self.components) > before

    def sweep(self) -> None:
        """Refit the neuropil, then each component whose pixels have changed of late."""
        flat = self.residual.reshape(self.live.size, -1)
        self.residual = without(self.patch.neuropil, flat).reshape(self.residual.shape)
        changed, self.changed = self.changed, np.zeros_like(self.changed)
        self.components = [
            component
            for component in self.components
            if changed[component.core].sum() < _SETTLED * component.energy or self._refit(component)
        ]

    def _replace(self, component: Component, footprint: Floats, mix: Floats) -> None:
        """Give a component new values, and keep the books."""
        pixels = np.nonzero(component.footprint + footprint > 0)
        old, new = component.footprint[pixels], footprint[pixels]
        change = np.outer(old, component.mix) - np.outer(new, mix)
        self.residual[pixels] += change
        self.changed[pixels] += np.einsum("pr,pr->p", change, change)
        self.explained[pixels] += new**2 - old**2
        component.footprint, component.mix, component.energy = footprint, mix, float(new @ new)

    def _drop(self, component: Component) -> None:
        self._replace(component, np.zeros(self.live.shape), component.mix)

    def _refit(self, component: Component) -> bool:
        """Update spikes, then footprint. A component that is no longer significant is dropped."""
        window = self._window(component.core)
        old, local = component.footprint[window], self.residual[window]
        pull = old[old > 0] @ local[old > 0] / max(component.energy, 1.0)
        mix = self._non_negative(component.mix + pull, self._light(component))
        if mix is None or not component.core[window].any():
            self._drop(component)
            return False
        footprint, core = np.zeros(self.live.shape), np.zeros_like(self.live)
        loading = local @ mix + old * (component.mix @ mix)
        footprint[window], core[window] = cut_out(
            loading, component.core[window], self.patch.diameter
        )
        self._replace(component, footprint * self.live, mix)
        component.core = core
        if component.energy < self._needed(component):
            self._drop(component)
            return False
        return True

    def _needed(self, component: Component) -> float:
        """The threshold, and what the other components in this one's core may fail to fit."""
        core = component.core
        beneath = np.sum(self.explained[core] - component.footprint[core] ** 2)
        return float(self.threshold[middle(core)] + _MISFIT * beneath)

    def _light(self, component: Component) -> float:
        """The mean brightness above its surroundings, in the units of a trace with norm 1."""
        if component.energy:
            return float(np.vdot(component.footprint, self.patch.excess)) / component.energy
        loading = smooth(self.residual @ component.mix, self.patch.diameter)[component.core].sum()
        excess = smooth(self.patch.excess, self.patch.diameter)[component.core].sum()
        return float(excess / loading) if loading > 0 else 0.0

    def _non_negative(self, mix: Floats, light: float) -> Floats | None:
        """The direction of the nearest trace with no negative spike, if there is a near one.

        The constraint allows a decay twice as fast as the one given, so that a wrong decay time
        does not leave a residual that would pass for a second cell.

        Most cells are at rest for a quarter of the time. One that fires all the time and pauses
        never is, and its zero lies lower: as far below its mean as it has ``light`` to lose. A
        dark spot, which dims whenever the neuropil that was taken off it brightens, has none.
        """
        trace = self.calcium @ mix
        quartile = np.partition(trace, len(trace) // 4)[len(trace) // 4]
        trace -= min(quartile, max(trace.mean() - light, trace.min()))
        calcium, _ = deconvolve(trace, self.gamma**2, 0.0, np.ones(len(trace), bool))
        nearest = calcium @ self.basis
        if nearest @ mix <= 0.5 * (mix @ mix):
            return None
        return nearest / np.linalg.norm(nearest)

    def merge(self) -> None:
        """Drop each component for which those that overlap it can stand in."""
        self.components.sort(key=lambda component: -component.energy)
        mixes = np.array([component.mix for component in self.components], ndmin=2)
        likeness = mixes @ mixes.T
        cores = np.array([component.core.ravel() for component in self.components], "f4", ndmin=2)
        common = cores @ cores.T
        kept = np.ones(len(self.components), bool)
        for second, first in np.argwhere(np.tril(common, -1)):
            strong, weak = self.components[first], self.components[second]
            if kept[first] and kept[second] and self._same(strong, weak, likeness[first, second]):
                self._drop(weak)
                kept[second] = False
        for index in np.flatnonzero(kept)[::-1]:
            kept[index] = False
            if _is_blend(mixes[index], mixes[kept & (common[index] > 0)]):
                self._drop(self.components[index])
            else:
                kept[index] = True
        self.components = [self.components[index] for index in np.flatnonzero(kept)]

    def _same(self, strong: Component, weak: Component, likeness: float) -> bool:
        common, sizes = np.sum(strong.core[weak.core]), (strong.core.sum(), weak.core.sum())
        if common >= _SAME_PLACE * max(min(sizes), sizes[1] / 2):
            return True
        cosine = np.vdot(strong.footprint, weak.footprint) / np.sqrt(strong.energy * weak.energy)
        # A cell that moves looks like two, each of which brightens as the other fades.
        if cosine > _SAME_SHAPE + min(likeness, 0):
            return True
        own = weak.energy * (1 - likeness**2)
        return likeness > _SAME_TRACE or own < self._needed(weak)
