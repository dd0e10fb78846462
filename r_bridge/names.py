"""The labels and the order that R gives to predictors and responses."""

import numpy as np
import pandas as pd

from dppflow.io.labels import as_text
from dppflow.io.table import Grid


def as_names(labels: pd.Index | None) -> np.ndarray | None:
    """Labels as R's names, which are always text."""
    return None if labels is None else as_text(labels).to_numpy(dtype=object)


def r_order(grid: Grid | None, count: int) -> np.ndarray:
    """A grid is flat in C order here, and must be in Fortran order for R's ``array`` to restore."""
    positions = np.arange(count)
    return positions if grid is None else positions.reshape(grid.shape).ravel("F")
