"""The page that shows a movie's cells."""

from scipy import sparse

from dppflow.calcium.outputs import figures
from dppflow.calcium.record import Record, largest_shift
from dppflow.calcium.scoring import MATCH, outlined, overlaps
from dppflow.report.page import embedded, render

_ROWS, _MOST_SHOWN = 10, 200


def page(cells: Record, given: sparse.csr_array | None) -> str:
    matched: dict[int, sparse.csr_array] = {}
    n_matched = 0
    if given is not None:
        overlap = overlaps(given, outlined(cells.sparse_footprints))
        n_matched = int((overlap >= MATCH).any(axis=1).sum())
        matched = {
            cell: given[[column.argmax()]]
            for cell, column in enumerate(overlap.T)
            if (column >= MATCH).any()
        }
    shown = range(min(len(cells), _MOST_SHOWN))
    groups = [shown[start : start + _ROWS] for start in shown[::_ROWS]]
    n_bad = 0 if cells.bad_frames is None else int(cells.bad_frames.sum())
    motion = None
    if cells.shifts is not None and (n_bad or cells.shifts.any()):
        motion = embedded(figures.motion(cells, cells.shifts), "Each frame's shift, and bad frames")
    return render(
        "cells.html",
        package="dppflow.calcium",
        title="Cells in a calcium movie",
        cells=cells,
        n_given=None if given is None else given.shape[0],
        n_matched=n_matched,
        n_shown=len(shown),
        match=MATCH,
        motion=motion,
        largest_shift=largest_shift(cells),
        n_bad=n_bad,
        colours={
            "found": figures.FOUND,
            "given": figures.GIVEN,
            "other": figures.BACKGROUND,
            "bad": figures.BAD,
        },
        field=embedded(figures.field(cells, given), "Outlines on the correlation and mean images"),
        rows=[
            embedded(
                figures.rows(cells, group, matched),
                f"Footprints, traces and spikes of cells {group[0]} to {group[-1]}",
            )
            for group in groups
        ],
    )
