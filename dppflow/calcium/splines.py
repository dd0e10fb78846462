"""Smooth functions: of time for drift, and of space for neuropil."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.sparse.linalg import factorized

from dppflow.core.arrays import Floats

_DEGREE = 2
_DRIFT_DECAYS = 40  # knots of the baseline are this many decay times apart ...
_DRIFT_FRAMES = 40  # ... and at least this many frames
_NEUROPIL_DIAMETERS = 3  # knots of the neuropil are this many cell diameters apart


def _splines(length: int, spacing: float) -> sparse.csr_array:
    """Quadratic B-splines (length × functions) with knots about ``spacing`` apart."""
    if length < 0.75 * spacing:
        return sparse.csr_array(np.ones((length, 1)))
    intervals = max(round(length / spacing), 1)
    knots = np.arange(-_DEGREE, intervals + _DEGREE + 1) / intervals
    return BSpline.design_matrix((np.arange(length) + 0.5) / length, knots, _DEGREE)


def drift_basis(n_frames: int, decay_frames: float) -> sparse.csr_array:
    """A basis of changes far slower than a transient."""
    return _splines(n_frames, max(_DRIFT_DECAYS * decay_frames, _DRIFT_FRAMES))


def drift_fitter(n_frames: int, decay_frames: float) -> Callable[[Floats], Floats]:
    """A function that gives the least-squares fit of a trace in ``drift_basis``."""
    splines = drift_basis(n_frames, decay_frames)
    transposed = splines.T.tocsr()
    solve = factorized((transposed @ splines).tocsc())
    return lambda trace: splines @ solve(transposed @ trace)


def neuropil_basis(length: int, diameter: float) -> Floats:
    """A basis, along one side of the frame, of changes far broader than a cell."""
    return _splines(length, _NEUROPIL_DIAMETERS * diameter).toarray()
