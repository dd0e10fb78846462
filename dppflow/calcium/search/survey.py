"""Search the field of view a tile of patches at a time, and settle on the size of a cell."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from math import isqrt

import numpy as np
from numpy.typing import NDArray

from dppflow.calcium.correction.corrected import Correction
from dppflow.calcium.movies.movie import Movie
from dppflow.calcium.search.anatomy import Anatomy
from dppflow.calcium.search.binning import bin_size, binned
from dppflow.calcium.search.selection import stands_out, typical_diameter
from dppflow.calcium.search.tiling import Findings, Span, search_patch, spans, stitch
from dppflow.calcium.sources import Evidence, Source, Window
from dppflow.runners.serial import Runner

_TILE_BYTES = 400e6
_PATCH_COPIES = 4  # of its frames, that the search of one patch holds at most
_GUESSES = (12.0, 4.0, 30.0)  # diameters to start from, in turn, until one convinces
_CONVINCING = 20.0  # the contrast of a source that is beyond doubt
_TOLERANCE = 1.3  # a search is repeated if its cells differ from the diameter used by this factor
_ATTEMPTS = 4
_PILOT_SIDE = 192


@dataclass(frozen=True)
class Survey:
    sources: list[Source]
    correlation: NDArray[np.float32]  # y × x
    diameter: float
    converged: bool

    @property
    def distinct(self) -> list[Evidence]:
        return [source.evidence for source in self.sources if stands_out(source.evidence)]

    @property
    def support(self) -> float:
        return sum(max(source.contrast - _CONVINCING / 2, 0) ** 2 for source in self.distinct)

    @property
    def convincing(self) -> bool:
        return any(source.contrast >= _CONVINCING for source in self.distinct)

    @property
    def found_diameter(self) -> float:
        return typical_diameter(self.distinct) if self.distinct else self.diameter


@dataclass(frozen=True)
class Search:
    movie: Movie
    correction: Correction
    decay_frames: float
    runner: Runner

    def run(self, diameter: float | None) -> Survey:
        """Find the sources. An unknown diameter is tried out on the middle of a large field."""
        height, width = self.movie.shape
        field = slice(0, height), slice(0, width)
        if diameter is not None:
            return self._survey(field, diameter)
        if height * width > 2 * _PILOT_SIDE**2:
            pilot = self._settled((_middle(height), _middle(width)), _GUESSES)
            if pilot.convincing:
                return self._settled(field, (pilot.diameter,))
        return self._settled(field, _GUESSES)

    def _settled(self, window: Window, guesses: tuple[float, ...]) -> Survey:
        """Search until the sources have the diameter that was assumed in finding them."""
        survey = self._survey(window, guesses[0])
        for guess in guesses[1:]:
            if not survey.convincing and 2 * guess <= min(self.movie.shape):
                survey = max(survey, self._survey(window, guess), key=lambda each: each.support)
        for _ in range(_ATTEMPTS):
            if 1 / _TOLERANCE < survey.found_diameter / survey.diameter < _TOLERANCE:
                break
            other = self._survey(window, survey.found_diameter)
            if not other.distinct:
                break
            survey = other
        return replace(survey, diameter=survey.found_diameter)

    def _survey(self, window: Window, diameter: float) -> Survey:
        size = bin_size(len(self.movie), self.decay_frames)
        rows, columns = (spans(extent, diameter) for extent in window)
        anatomy = Anatomy.of(self.correction.mean, diameter)
        findings: list[Findings] = []
        for tile_rows, tile_columns in self._tiles(rows, columns, len(self.movie) // size):
            findings += self._search_tile(tile_rows, tile_columns, anatomy, diameter, size)
        findings.sort(key=lambda found: (found.rows.core.start, found.columns.core.start))
        correlation = np.zeros(self.movie.shape, np.float32)
        for found in findings:
            correlation[found.rows.core, found.columns.core] = found.correlation
        sources = stitch(findings, self.movie.shape, diameter)
        return Survey(sources, correlation, diameter, all(found.converged for found in findings))

    def _tiles(
        self, rows: list[Span], columns: list[Span], n_bins: int
    ) -> Iterator[tuple[list[Span], list[Span]]]:
        """Groups of neighbouring patches whose binned frames fit in memory together."""
        height, width = (max(len(span) for span in side) for side in (rows, columns))
        self.runner.require(
            _PATCH_COPIES * 4 * n_bins * height * width,
            f"A patch of {n_bins:,} binned frames of {height} × {width} pixels",
        )
        pixels = int(min(_TILE_BYTES, self.runner.memory / 4) / (4 * n_bins))
        for some_columns in _groups(columns, isqrt(pixels)):
            for some_rows in _groups(rows, pixels // _length(_extent(some_columns))):
                yield some_rows, some_columns

    def _search_tile(
        self, rows: list[Span], columns: list[Span], anatomy: Anatomy, diameter: float, size: int
    ) -> list[Findings]:
        window = _extent(rows), _extent(columns)
        tile = self.runner.whole(binned(self.movie, self.correction, window, size))
        calls = [
            (tile, window, y, x, anatomy[y.whole, x.whole], diameter, self.decay_frames / size)
            for y, x in product(rows, columns)
        ]
        return self.runner.map("Cells", _search_in_tile, calls)


def _search_in_tile(
    tile: NDArray[np.float32],
    window: Window,
    rows: Span,
    columns: Span,
    anatomy: Anatomy,
    diameter: float,
    decay_frames: float,
) -> Findings:
    frames = tile.reshape(len(tile), *map(_length, window))
    y, x = (
        slice(span.whole.start - extent.start, span.whole.stop - extent.start)
        for span, extent in zip((rows, columns), window, strict=True)
    )
    return search_patch(frames[:, y, x], anatomy, rows, columns, diameter, decay_frames)


def _middle(length: int) -> slice:
    start = max((length - _PILOT_SIDE) // 2, 0)
    return slice(start, min(start + _PILOT_SIDE, length))


def _length(extent: slice) -> int:
    return extent.stop - extent.start


def _extent(group: list[Span]) -> slice:
    return slice(group[0].whole.start, group[-1].whole.stop)


def _groups(side: list[Span], longest: int) -> list[list[Span]]:
    groups: list[list[Span]] = []
    for span in side:
        if groups and _length(_extent([*groups[-1], span])) <= longest:
            groups[-1].append(span)
        else:
            groups.append([span])
    return groups
