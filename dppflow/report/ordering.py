"""Whether the responses' order means something, as with times or wavelengths."""

import re

import numpy as np
import pandas as pd

from dppflow.model import ranking
from dppflow.model.fitted import Fitted

_FEWEST = 5
_LEADING = 3  # components whose smoothness is judged
_ALL_NAMED = 60  # responses that an axis can name, so that drawing them in order loses nothing
_SMOOTH, _BEYOND_CHANCE = 0.5, 3.0  # the loadings' autocorrelation, and that in standard errors


def is_ordered(fitted: Fitted) -> bool:
    """True for labels that are times, measurements or a short series such as t0, t5, t10, and
    for any responses whose loadings vary smoothly from one to the next."""
    if fitted.grid is not None or fitted.response_space is not None:
        return False
    return fitted.n_responses >= _FEWEST and (_is_series(fitted.responses) or _is_smooth(fitted))


def _is_series(labels: pd.Index | None) -> bool:
    if labels is None:
        return False
    if labels.dtype.kind not in "fMm":
        if len(labels) > _ALL_NAMED:
            return False
        parts = [re.fullmatch(r"(\D*?)(-?\d+\.?\d*)(\D*)", str(label)) for label in labels]
        found = [part for part in parts if part]
        if len(found) < len(parts) or len({(part[1], part[3]) for part in found}) > 1:
            return False
        labels = pd.Index([float(part[2]) for part in found])
    return labels.is_monotonic_increasing or labels.is_monotonic_decreasing


def _is_smooth(fitted: Fitted) -> bool:

    loadings = ranking.standardized_loadings(fitted, ranking.ALL, slice(_LEADING))
    loadings = loadings[loadings.any(axis=1)]
    loadings = loadings - loadings.mean(axis=0)
    least = max(_SMOOTH, _BEYOND_CHANCE / np.sqrt(len(loadings)))
    return bool(np.sum(loadings[1:] * loadings[:-1]) > least * np.sum(loadings**2))
