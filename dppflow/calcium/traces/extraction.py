"""The last pass over the movie: every source's brightness, and the means of regions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dppflow.calcium.correction.corrected import Correction
from dppflow.calcium.movies.movie import Movie
from dppflow.calcium.sources import Source, Window
from dppflow.runners.serial import Runner
from dppflow.runners.totals import Parts, Rows

Traces = NDArray[np.float32]  # rows × frames


@dataclass(frozen=True)
class _Bank:
    """The filters of the sources that were found in one patch."""

    window: Window
    members: list[int]
    filters: NDArray[np.float32]  # members × pixels of the window


def extract(
    movie: Movie,
    correction: Correction,
    sources: Sequence[Source],
    regions: sparse.csr_array,
    runner: Runner,
) -> tuple[Traces, Traces]:
    """Each source's brightness, free of its neighbours' and the neuropil's, and the weighted sum
    of each of ``regions`` (× pixels). Both are less their means, and interpolated in bad frames.
    """
    if not sources:
        return np.zeros((0, len(movie)), "f4"), np.zeros((0, len(movie)), "f4")
    patches: dict[str, list[int]] = {}
    for index, source in enumerate(sources):
        patches.setdefault(str(source.window), []).append(index)
    banks = tuple(
        _Bank(sources[members[0]].window, members, np.array([sources[i].filter for i in members]))
        for members in patches.values()
    )
    shared = map(runner.share, (correction, banks, regions.astype(np.float32)))
    totals = runner.sweep_rows("Traces", [movie.table().values], _filtered, *shared)
    traces = totals.pop("traces").joined().T
    bad, good = np.flatnonzero(correction.bad), np.flatnonzero(~correction.bad)
    for trace in traces if len(bad) else ():
        trace[bad] = np.interp(bad, good, trace[good])
    return traces[: len(sources)], traces[len(sources) :]


def _filtered(
    blocks: list[NDArray[Any]],
    rows: slice,
    correction: Correction,
    banks: Sequence[_Bank],
    regions: sparse.csr_array,
) -> Parts:
    frames = correction.centred(blocks[0].reshape(-1, *correction.mean.shape), rows.start)
    count = sum(len(bank.members) for bank in banks)
    result = np.empty((len(frames), count + regions.shape[0]), np.float32)
    for bank in banks:
        pixels = frames[:, bank.window[0], bank.window[1]].reshape(len(frames), -1)
        result[:, bank.members] = pixels @ bank.filters.T
    result[:, count:] = [regions @ frame.ravel() for frame in frames]
    yield "traces", Rows([result])
