"""Python's tables as R's data frames, with positions that count from 1."""

from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from dppflow.core.arrays import Indices
from dppflow.io.space import Space
from dppflow.io.table import Grid
from r_bridge.names import as_names


class Columns:
    """The predictors or the responses, as R numbers and names them."""

    def __init__(self, labels: pd.Index | None, order: Indices) -> None:
        self.order, self.labels, self.numbers = order, as_names(labels), np.argsort(order) + 1

    def __getitem__(self, columns: Indices) -> np.ndarray:
        return (self.numbers if self.labels is None else self.labels)[columns]


def counted_from_1(table: pd.DataFrame, grid: Grid | None, space: Space | None) -> pd.DataFrame:
    """The columns that follow ``response`` place it on a grid, by index if it has no labels."""
    if space is not None:
        return places_from_1(table)
    indexed = [] if grid is None else [labels is None for labels in grid.coords]
    following = table.columns[table.columns.get_loc("response") + 1 :]
    return table.assign(**{key: table[key] + 1 for key in compress(following, indexed)})


def places_from_1(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(**{key: table[key] + 1 for key in (*"ijk", "vertex") if key in table})


def as_columns(table: Any) -> dict[str, Any]:
    """Each column's values, and where they are missing: the wire has no NA but that of doubles."""
    columns = {}
    for name, column in pd.DataFrame(table).items():
        numeric = column.dtype.kind in "biuf"
        values = column.fillna(0).to_numpy(column.dtype.type) if numeric else as_names(column)
        columns[name] = {"values": values, "missing": column.isna().to_numpy()}
    return columns
