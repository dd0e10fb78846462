"""From a source's brightness in every frame to its calcium trace and its spikes."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from dppflow.calcium.dynamics import column_norm, deconvolve, retention
from dppflow.calcium.search.regression import robust_sd
from dppflow.calcium.splines import drift_fitter
from dppflow.core.arrays import Floats, Mask

_PENALTY = 2.0  # deviations of the noise by which a transient must stand out
_TOL, _MAX_ITER = 1e-3, 500


@dataclass(frozen=True)
class Activity:
    """Sources × frames, in the movie's units at each footprint's peak."""

    fluorescence: Floats  # measured, less the baseline
    traces: Floats  # G⁻¹ times the spikes
    spikes: Floats
    noise: Floats  # the deviation of each source's fluorescence


def infer_activity(signals: ArrayLike, decay_frames: float, bad: Mask | None = None) -> Activity:
    """Fit a slow baseline plus G⁻¹ s with s ≥ 0 and sparse, then undo the penalty's shrinkage.

    Signals are interpolated in ``bad`` frames, which therefore say nothing of the noise.
    """
    signals = np.ascontiguousarray(signals, dtype=float)
    gamma = retention(decay_frames)
    slow = drift_fitter(signals.shape[1], decay_frames)

    def fit(
        signal: Floats, baseline: Floats, noise: float, lam: float, allowed: Mask
    ) -> tuple[Floats, Floats, Floats]:
        for _ in range(_MAX_ITER):
            calcium, spikes = deconvolve(signal - baseline, gamma, lam, allowed)
            previous, baseline = baseline, slow(signal - calcium)
            if np.abs(baseline - previous).max() <= _TOL * noise:
                break
        return baseline, calcium, spikes

    measured = slice(None) if bad is None else ~bad
    noises = np.array([robust_sd(np.diff(signal[measured])) for signal in signals]) / 2**0.5
    result = Activity(
        np.empty_like(signals), np.empty_like(signals), np.empty_like(signals), noises
    )
    for row, (signal, noise) in enumerate(zip(signals, result.noise, strict=True)):
        baseline = np.full(len(signal), np.quantile(signal, 0.25))
        lam = _PENALTY * noise * column_norm(gamma)
        baseline, _, spikes = fit(signal, baseline, noise, lam, np.ones(len(signal), bool))
        baseline, result.traces[row], result.spikes[row] = fit(
            signal, baseline, noise, 0.0, spikes > 0
        )
        result.fluorescence[row] = signal - baseline
    return result
