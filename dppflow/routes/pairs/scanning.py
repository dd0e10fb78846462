"""The scan of all pairs. The smaller matrix is held a panel at a time, and the other streamed."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dppflow.core.loci.noise import Design
from dppflow.core.loci.scan import Side, Tally, scan
from dppflow.routes.pairs.columns import joined, mask
from dppflow.routes.pairs.markers import Coding, Markers
from dppflow.routes.pairs.responses import Reader, Residuals, Responses
from dppflow.runners.totals import Largest, Parts, Rows, Totals

PANEL_CELLS = 2**23  # 32 MB


def scan_pairs(X: Markers, Y: Responses, residuals: Residuals, cap: float) -> Tally:
    (n, p), m = X.table.shape, Y.table.shape[1]
    width = max(PANEL_CELLS // n, 1)
    panels = [np.arange(at, min(at + width, min(p, m))) for at in range(0, min(p, m), width)]
    if m <= p:
        sides = (_panel(Y, residuals, panel) for panel in panels)
        return _side_by_side([scan_markers(X, residuals.nuisance, side, cap) for side in sides])
    sides = (X.side(residuals.nuisance, panel) for panel in panels)
    return _stacked([scan_responses(Y, residuals, side, cap) for side in sides])


def scan_markers(X: Markers, design: Design, traits: Side, cap: float) -> Tally:
    """Every marker against traits in memory."""
    job = (X.handle, X.runner.share(design), X.runner.share(traits), cap)
    found = joined(X.runner.sweep_columns("Scanning markers", X.table.values, _markers, *job))
    best = found["best"]
    return Tally(found["excess"], found["largest"], best.values, best.labels, found["counts"])


def scan_responses(Y: Responses, residuals: Residuals, markers: Side, cap: float) -> Tally:
    """Every response against markers in memory."""
    job = (Y.handle, Y.runner.share(residuals), Y.runner.share(markers), cap)
    found = joined(Y.runner.sweep_columns("Scanning responses", Y.table.values, _responses, *job))
    largest = found["largest"].values
    return Tally(found["excess"], largest, found["best"], found["marker"], found["counts"])


def _markers(
    block: NDArray[Any], columns: slice, coding: Coding, design: Design, traits: Side, cap: float
) -> Parts:
    tally = scan(coding.side(block, columns, design), traits, design.freedom, cap)
    yield "excess", Rows([tally.excess])
    yield "largest", Rows([tally.largest])
    yield "best", Largest(tally.best, tally.marker + columns.start)
    yield "counts", tally.counts


def _responses(
    block: NDArray[Any],
    columns: slice,
    reader: Reader,
    residuals: Residuals,
    markers: Side,
    cap: float,
) -> Parts:
    tally = scan(markers, residuals.side(reader, block, columns), residuals.nuisance.freedom, cap)
    yield "excess", tally.excess
    yield "largest", Largest(tally.largest, np.zeros(len(tally.largest), dtype=np.intp))
    yield "best", Rows([tally.best])
    yield "marker", Rows([tally.marker])
    yield "counts", tally.counts


def _panel(Y: Responses, residuals: Residuals, panel: NDArray[np.intp]) -> Side:
    only = mask(panel, Y.table.shape[1])
    job = (Y.handle, Y.runner.share(residuals), slice(int(panel[0]), int(panel[-1]) + 1))
    found: Totals = Y.runner.sweep_columns("Reading Y", Y.table.values, _rows, *job, only=only)
    return Side(found["rows"].joined(), Y.reader.coordinates[panel])


def _rows(
    block: NDArray[Any], columns: slice, reader: Reader, residuals: Residuals, panel: slice
) -> Parts:
    start, stop = max(columns.start, panel.start), min(columns.stop, panel.stop)
    inside = block[:, start - columns.start : stop - columns.start]
    yield "rows", Rows([residuals.side(reader, inside, slice(start, stop)).values])


def _side_by_side(tallies: Sequence[Tally]) -> Tally:
    """Of the same markers with successive responses."""
    return Tally(
        np.sum([each.excess for each in tallies], axis=0),
        np.max([each.largest for each in tallies], axis=0),
        np.concatenate([each.best for each in tallies]),
        np.concatenate([each.marker for each in tallies]),
        np.sum([each.counts for each in tallies], axis=0),
    )


def _stacked(tallies: Sequence[Tally]) -> Tally:
    """Of successive markers with the same responses."""
    best, start = Largest(tallies[0].best, tallies[0].marker), len(tallies[0].largest)
    for each in tallies[1:]:
        best, start = (
            best.merged(Largest(each.best, each.marker + start)),
            start + len(each.largest),
        )
    return Tally(
        np.concatenate([each.excess for each in tallies]),
        np.concatenate([each.largest for each in tallies]),
        best.values,
        best.labels,
        np.sum([each.counts for each in tallies], axis=0),
    )
