"""What the two sides of a map share: their coordinates, and fetching columns."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dppflow.core.arrays import Indices
from dppflow.io.sites import Sites, comparable_sites
from dppflow.io.table import Table
from dppflow.runners.serial import Runner
from dppflow.runners.totals import Parts, Rows, Totals

UNPLACED = -(2**60)  # the coordinate of a marker with no position; that of a response is twice it
_CHROMOSOME = 2**40  # the distance between chromosomes
LONGEST = _CHROMOSOME // 2  # a window that reaches no other chromosome


def coordinates(X: Table, Y: Table) -> tuple[Indices, Indices]:
    """Each column's place on one line, on which no two chromosomes are near each other."""
    markers, genes = X.sites, Y.sites
    if markers is not None and genes is not None:
        markers, genes = comparable_sites(markers, genes)
    names = np.array(
        [] if markers is None else sorted(set(markers.chromosome) - {""}), dtype=object
    )

    def placed(sites: Sites | None, count: int, unknown: int) -> Indices:
        if sites is None:
            return np.full(count, unknown)
        numbers = _numbers(sites, names)
        known = (numbers >= 0) & (sites.position >= 0)
        return np.where(known, numbers * _CHROMOSOME + sites.position, unknown)

    return placed(markers, X.shape[1], UNPLACED), placed(genes, Y.shape[1], 2 * UNPLACED)


def chromosomes(X: Table) -> Indices:
    """The number of each predictor's chromosome, or −1."""
    if X.sites is None:
        return np.full(X.shape[1], -1)
    return _numbers(X.sites, np.array(sorted(set(X.sites.chromosome) - {""}), dtype=object))


def _numbers(sites: Sites, names: NDArray[Any]) -> Indices:
    return pd.Index(names).get_indexer(sites.chromosome)


def mask(columns: Indices | slice, count: int) -> NDArray[np.bool_]:
    chosen = np.zeros(count, dtype=bool)
    chosen[columns] = True
    return chosen


def fetch(
    runner: Runner, label: str, table: Table, columns: Indices, step: int = 1
) -> NDArray[Any]:
    """Some columns in their stored type, in the order asked for, with every ``step``th row."""
    if not table.lazy:
        return table.values[::step, columns]
    if not len(columns):
        return np.empty((table.shape[0], 0), dtype=table.values.dtype)[::step]
    wanted, places = np.unique(columns, return_inverse=True)
    only = mask(wanted, table.shape[1])
    totals = runner.sweep_columns(label, table.values, _fetch_block, wanted, step, only=only)
    rows = totals["columns"].joined()
    return (rows if np.array_equal(wanted, columns) else rows[places]).T


def _fetch_block(block: NDArray[Any], columns: slice, wanted: Indices, step: int) -> Parts:
    inside = wanted[slice(*np.searchsorted(wanted, [columns.start, columns.stop]))]
    yield "columns", Rows([block[::step].T[inside - columns.start]])


def joined(totals: Totals) -> Totals:
    return {key: each.joined() if isinstance(each, Rows) else each for key, each in totals.items()}
