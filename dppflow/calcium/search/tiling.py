"""Overlapping patches: cut the field, find each patch's sources, and put them together."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dppflow.calcium.search.anatomy import Anatomy
from dppflow.calcium.search.evidence import weigh
from dppflow.calcium.search.factorisation import factorise
from dppflow.calcium.search.patch import Images, correlation_image, pixel_noise, prepare, unmixing
from dppflow.calcium.search.projection import double_projection
from dppflow.calcium.sources import Source, footprint_matrix

_CORE_DIAMETERS, _SMALLEST_CORE, _SMALLEST_MARGIN = 4, 24, 4
_FEWEST_LIVE = 16


@dataclass(frozen=True)
class Span:
    """Along one side of the frame: the pixels that a patch answers for, and those that it reads."""

    core: slice
    whole: slice

    def __len__(self) -> int:
        return self.whole.stop - self.whole.start

    @property
    def inner(self) -> slice:
        return slice(self.core.start - self.whole.start, self.core.stop - self.whole.start)

    def depth(self, position: float) -> float:
        """How far inside the core a position is; negative outside."""
        return min(position + 0.5 - self.core.start, self.core.stop - 0.5 - position)


@dataclass(frozen=True)
class Findings:
    rows: Span
    columns: Span
    sources: list[Source]
    correlation: NDArray[np.float32]  # of the core
    converged: bool


def spans(extent: slice, diameter: float) -> list[Span]:
    first, last, length = extent.start, extent.stop, extent.stop - extent.start
    count = max(round(length / max(_CORE_DIAMETERS * diameter, _SMALLEST_CORE)), 1)
    margin = max(round(diameter), _SMALLEST_MARGIN)
    return [
        Span(slice(start, stop), slice(max(start - margin, first), min(stop + margin, last)))
        for start, stop in pairwise(first + length * cut // count for cut in range(count + 1))
    ]


def search_patch(
    frames: Images,
    anatomy: Anatomy,
    rows: Span,
    columns: Span,
    diameter: float,
    decay_frames: float,
) -> Findings:
    """DPP, then non-negative factorisation, on the frames of one patch less their mean."""
    inner = rows.inner, columns.inner
    noise = pixel_noise(frames)
    if np.isfinite(noise).sum() < _FEWEST_LIVE:
        return Findings(rows, columns, [], np.zeros(noise[inner].shape, np.float32), True)
    patch = prepare(frames, anatomy, noise, diameter, decay_frames)
    factors = double_projection(patch)
    components = factorise(patch, factors)
    footprints = np.array([component.footprint.ravel() for component in components])
    sources = []
    filters = unmixing(patch, footprints)
    weighed = weigh(patch, factors, components, filters)
    for component, unmix, evidence in zip(components, filters, weighed, strict=True):
        y, x = np.nonzero(component.footprint)
        weights = component.footprint[y, x] * noise[y, x]
        sources.append(
            Source(
                y + rows.whole.start,
                x + columns.whole.start,
                weights / weights.max(),
                factors.U @ component.mix,
                evidence,
                (rows.whole, columns.whole),
                (unmix * weights.max() / noise.ravel()).astype(np.float32),
            )
        )
    return Findings(rows, columns, sources, correlation_image(patch)[inner], factors.converged)


def stitch(findings: Sequence[Findings], shape: tuple[int, int], diameter: float) -> list[Source]:
    """Keep one copy of each source: that of the patch in which it lies deepest."""
    placed = [
        (min(found.rows.depth(y), found.columns.depth(x)), owner, source)
        for owner, found in enumerate(findings)
        for source in found.sources
        for y, x in [source.centre]
    ]
    placed = sorted((item for item in placed if item[0] > -diameter / 4), key=lambda item: -item[0])
    footprints = footprint_matrix([source for _, _, source in placed], shape)
    products = sparse.csr_array(footprints @ footprints.T)
    norms = np.sqrt(products.diagonal())
    kept = np.zeros(len(placed), bool)
    for this, (_, owner, source) in enumerate(placed):
        row = slice(products.indptr[this], products.indptr[this + 1])
        kept[this] = not any(
            kept[other]
            and placed[other][1] != owner
            and _same(product / norms[this] / norms[other], source.trace @ placed[other][2].trace)
            for other, product in zip(products.indices[row], products.data[row], strict=True)
        )
    return [source for (_, _, source), keep in zip(placed, kept, strict=True) if keep]


def _same(footprint_likeness: float, trace_likeness: float) -> bool:
    return footprint_likeness > 0.75 or (footprint_likeness > 0.4 and trace_likeness > 0.6)
