"""How far each component stands out from what else in its patch varies with its trace."""

import numpy as np

from dppflow.calcium.search.factorisation import Component
from dppflow.calcium.search.patch import Patch
from dppflow.calcium.search.projection import Factors
from dppflow.calcium.search.regression import robust_sd, without
from dppflow.calcium.search.selection import lingering
from dppflow.calcium.search.shapes import body, measure, middle, smooth, smoothed_noise
from dppflow.calcium.sources import Evidence
from dppflow.core.arrays import Floats


def weigh(
    patch: Patch, factors: Factors, components: list[Component], filters: Floats
) -> list[Evidence]:
    """Regress every pixel on each trace, and see what the components leave of that map."""
    if not components:
        return []
    mixes = np.array([component.mix for component in components])
    footprints = np.array([component.footprint.ravel() for component in components])
    traces = mixes @ factors.U.T / factors.sigma
    Y = patch.Y.reshape(len(patch.Y), -1)
    left = traces.astype(np.float32) @ Y
    left = left + traces @ patch.glow @ patch.neuropil.T - mixes @ mixes.T @ footprints
    fine = without(patch.neuropil, left.T).T
    evidence = []
    signals = (filters.astype(np.float32) @ Y.T).astype(float)
    for component, signal, detail, broad in zip(
        components, signals, fine, left - fine, strict=True
    ):
        diameter, roundness, fullness = measure(body(component.core))
        scale = 3 * round(diameter)
        pooled = smooth(detail.reshape(patch.noise.shape), scale)[patch.live]
        clutter = robust_sd(pooled) / smoothed_noise(scale)
        glow = np.sqrt(np.mean(broad**2))
        evidence.append(
            Evidence(
                component.energy,
                float(np.sqrt(component.energy) / max(clutter, 1.0)),
                float(component.footprint[component.core].mean() / max(glow, 1e-12)),
                diameter,
                roundness,
                fullness,
                lingering(signal, patch.decay_frames),
                bool(patch.ringed[middle(component.core)]),
            )
        )
    return evidence
