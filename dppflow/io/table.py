"""A labelled matrix with samples in rows: what every reader returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd


@dataclass(frozen=True)
class Grid:
    """The dimensions that a table's columns were flattened from, in C order."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    coords: tuple[pd.Index | None, ...]


@dataclass(frozen=True)
class Table:
    """Samples × columns, in memory (NumPy) or lazy (Dask, with known chunk sizes).

    ``values`` keeps its stored type (bool, integer or float). A gap is NaN or, among integers,
    the code ``missing``. ``name`` is what messages call the table: ``X`` or ``X (geno.csv)``.
    """

    values: Any
    name: str
    samples: pd.Index | None = None
    columns: pd.Index | None = None
    missing: int | None = None
    grid: Grid | None = None
    one_dimensional: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape

    def describe_cell(self, row: int, column: int) -> str:
        """Name a cell by its labels, or by its position where it has none."""
        sample = row if self.samples is None else repr(str(self.samples[row]))
        label = column if self.columns is None else repr(str(self.columns[column]))
        return f"row {sample}, column {label}"
