"""The relatives and the ancestry of a large study, from one pass over some of its markers."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dppflow.core.arrays import Floats, Indices, as_floats
from dppflow.core.bits import Bytes
from dppflow.core.doses import as_doses
from dppflow.core.mixed import packed
from dppflow.core.mixed.ancestry import find_axes
from dppflow.core.mixed.relatives import LARGEST_FAMILY, Comparison
from dppflow.core.mixed.sharing import SECOND_DEGREE
from dppflow.io.sex import on_x
from dppflow.io.table import Table
from dppflow.routes.pairs.columns import chromosomes, mask
from dppflow.routes.pairs.moments import Moments, is_common
from dppflow.runners.serial import Runner
from dppflow.runners.totals import Parts, Rows

MARKERS = 8192  # unlinked, they measure a relationship to 0.012, in 2 kB a sample
_FEWEST_MARKERS = 64
_GAPS = 0.1  # the share of missing calls above which a marker is used only for want of others
_TASK = 4096  # samples


@dataclass(frozen=True)
class Relatives:
    kinship: sparse.csr_array  # a block for each family, with ones on the diagonal
    axes: Floats  # of ancestry: orthonormal and centred
    notes: tuple[str, ...]


def find_relatives(runner: Runner, X: Table, moments: Moments) -> Relatives:
    """X must hold genotypes. Dosages are rounded."""
    n, markers = X.shape[0], _choose(X, moments)
    if len(markers) < _FEWEST_MARKERS:
        note = f"{len(markers)} common markers are too few to show relatives or ancestry."
        return Relatives(sparse.eye_array(n, format="csr"), np.zeros((n, 0)), (note,))
    runner.require(n * len(markers) / 2, f"Finding relatives among {n:,} samples")
    codes, called = _read(runner, X, moments, markers)
    axes = find_axes(codes, chromosomes(X)[markers])
    comparison = Comparison.of(codes, axes, called)
    shared, least = runner.share(comparison), comparison.least()
    calls = [(shared, slice(start, start + _TASK), least) for start in range(0, n, _TASK)]
    links = runner.map("Finding relatives", Comparison.links, calls[::-1])  # the longest first
    families, cut = comparison.families(np.concatenate(links))
    notes = []
    if least > SECOND_DEGREE:
        notes.append(
            f"The markers show only relationships above {least:.2f}, where half-siblings have 0.25 "
            "and siblings 0.5. If there are more distant relatives, supply a kinship."
        )
    if cut:
        notes.append(
            f"Families were cut at {LARGEST_FAMILY} members, which parts at least {cut:,} pairs of "
            "relatives. With so many, tests may be inflated: supply a kinship."
        )
    return Relatives(comparison.kinship(families), axes, tuple(notes))


def _choose(X: Table, moments: Moments) -> Indices:
    """Common autosomal markers, evenly spread, in the genome's order."""
    usable = is_common(moments.sd, X.shape[0]) & ~on_x(X)
    complete = usable & (moments.n_missing <= _GAPS * X.shape[0])
    markers = np.flatnonzero(
        complete if complete.sum() >= min(MARKERS, usable.sum() / 2) else usable
    )
    if X.sites is not None:
        markers = markers[np.lexsort((X.sites.position[markers], chromosomes(X)[markers]))]
    return markers[np.linspace(0, len(markers) - 1, min(MARKERS, len(markers))).astype(np.intp)]


def _read(runner: Runner, X: Table, moments: Moments, markers: Indices) -> tuple[Bytes, Floats]:
    """Packed genotypes, and the share of them that each sample has called."""
    wanted, places = np.unique(markers, return_inverse=True)
    job = (X.missing, moments.span, wanted, moments.frequency[wanted])
    only = mask(wanted, X.shape[1])
    found = runner.sweep_columns("Packing genotypes", X.values, _pack, *job, only=only, wide=True)
    rows = [row for piece in found["packed"].pieces for row in piece]
    codes = packed.by_sample([rows[place] for place in places], X.shape[0])
    return codes, 1 - found["missing"] / len(markers)


def _pack(
    block: NDArray[Any],
    columns: slice,
    missing: int | None,
    span: tuple[float, float],
    wanted: Indices,
    frequencies: Floats,
) -> Parts:
    """Missing calls are drawn at random: any one value would make samples that lack it alike."""
    inside = slice(*np.searchsorted(wanted, [columns.start, columns.stop]))
    stored, gaps = block.T[wanted[inside] - columns.start].T, np.zeros(len(block), np.int32)
    doses = as_doses(stored, missing) if span == (0, 2) else None
    if doses is None:
        scaled = (as_floats(stored, missing) - span[0]) * (2 / (span[1] - span[0]))
        doses = as_doses(np.rint(scaled).clip(0, 2), None)
        assert doses is not None
    calls = doses.calls.copy()
    for row, marker, frequency in zip(calls, wanted[inside], frequencies[inside], strict=True):
        if row.max() > 2:
            absent = np.flatnonzero(row > 2)
            row[absent] = np.random.default_rng(marker).binomial(
                2, frequency.clip(0, 1), len(absent)
            )
            gaps[absent] += 1
        if frequency > 0.5:
            np.subtract(2, row, out=row)
    yield "packed", Rows([packed.pack(calls)])
    yield "missing", gaps
