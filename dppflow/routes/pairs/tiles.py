"""The scan of one stored block of X against one panel of responses."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from dppflow.core.arrays import BLOCK_CELLS, Floats, Indices
from dppflow.core.association.pairs import Listed, Window
from dppflow.core.association.panel import Panel
from dppflow.core.association.products import exceeding
from dppflow.core.association.scores import Tests, Tile
from dppflow.core.association.terms import Terms
from dppflow.routes.pairs.coding import Coding
from dppflow.runners.totals import Parts, Rows

_ROWS = 2**19  # pairs that are tested at once; each takes 300 bytes meanwhile
_SCREENED = 0.05  # the largest share of pairs for which screening beats the whole product
_NEIGHBOURS = 1024  # variants whose windows are served by one product


class Sink(Protocol):
    """What becomes of tests, on the worker that made them."""

    def __call__(self, tests: Iterator[Tests], name: str) -> Parts:
        """``name`` is the tile's own, and sorts in the order of the responses and the genome."""


@dataclass(frozen=True)
class Request:
    coding: Coding
    terms: Terms
    contrasts: Floats  # see ``Tile.tests``
    span: tuple[float, float] | None
    sink: Sink
    pairs: Window | Listed | None = None
    p_max: float = 1.0
    carriers: bool = False

    def __call__(
        self, block: NDArray[Any], variants: Indices, panel: Panel, responses: Indices
    ) -> Parts:
        """The block has the stored columns of these variants."""
        name = f"{responses[0]:010d}-{variants[0]:010d}-{len(responses)}-{len(variants)}"
        yield from self.sink(self._tests(block, variants, panel, responses), name)
        if not panel.converged.all():
            yield "unconverged", Rows([responses[~panel.converged[panel.model]]])

    def _tests(
        self, block: NDArray[Any], variants: Indices, panel: Panel, responses: Indices
    ) -> Iterator[Tests]:
        k, width, information = len(self.terms.names), self.terms.width, panel.information
        held = max(information.count * k * k, len(information.spans) * k, len(block) * k // 2)
        step = BLOCK_CELLS // held
        if self.pairs is not None:
            step = min(step, _NEIGHBOURS)
        else:
            step = min(step, int(_ROWS / k**2 / len(responses) / max(self.p_max, 1e-9)))
        if self.pairs is not None or k > 1 or self.p_max > _SCREENED:
            step = min(step, 4 * BLOCK_CELLS // (len(responses) * k))
        for start in range(0, len(variants), step := max(step, 16)):
            some = variants[start : start + step]
            stored = block[:, start * width : (start + step) * width]
            for tests in self._of_tile(stored, some, panel, responses):
                yield replace(tests, marker=some[tests.marker], response=responses[tests.response])

    def _of_tile(
        self, stored: NDArray[Any], variants: Indices, panel: Panel, responses: Indices
    ) -> Iterator[Tests]:
        models, pairs = np.arange(panel.information.count), None
        if self.pairs is not None:
            pairs = self.pairs.among(variants, responses)
            if not len(models := np.unique(panel.model[pairs[1]])):
                return
        numbers = stored_columns(variants, self.terms.width)
        centred, mean = self.coding.centred(stored, numbers, np.float32), self.coding.mean[numbers]
        gaps = None if self.terms.dominance is None else self.coding.gaps(stored, numbers)
        tile = Tile.of(panel, self.terms, self.terms.columns(centred, mean, gaps), models)
        if pairs is None and len(tile.columns) == self.terms.width == 1 and self.p_max <= _SCREENED:
            with np.errstate(divide="ignore"):
                limits = np.sqrt(tile.least_explained(self.p_max) / tile.inverse[..., 0, 0])
            i, j, u = exceeding(
                stored, self.coding.missing, mean, panel.traits, limits, panel.model
            )
            u = u[:, None]
        else:
            i, j, u = _scores(tile, pairs, self.p_max)
        for start in range(0, len(i), _ROWS):
            rows = slice(start, start + _ROWS)
            tests = tile.tests(i[rows], j[rows], u[rows].astype(float), self.contrasts)
            if self.p_max < 1:
                tests = tests.take(tests.log_p <= np.log(self.p_max))
            if len(tests):
                yield self._with_frequencies(tests, panel, centred, mean)

    def _with_frequencies(
        self, tests: Tests, panel: Panel, centred: NDArray[np.float32], mean: Floats
    ) -> Tests:
        """Among each response's own samples."""
        if self.span is None or self.terms.width > 1:
            return tests
        (low, high), doses = self.span, mean[tests.marker]
        if self.carriers or not panel.patterns.all():
            patterns = panel.patterns.astype(np.float32)
            cells = panel.pattern[panel.model[tests.response]], tests.marker
            doses = doses + (patterns @ centred)[cells] / tests.n
        tests = replace(tests, frequency=np.clip((doses - low) / (high - low), 0, 1))
        if not self.carriers:
            return tests
        have, lack = (
            (patterns @ each)[cells]
            for each in (centred > low + 0.5 - mean, centred < high - 0.5 - mean)
        )
        return replace(tests, carriers=np.where(tests.frequency <= 0.5, have, lack))


def stored_columns(variants: Indices, width: int) -> Indices:
    return (variants[:, None] * width + np.arange(width)).ravel()


def _scores(
    tile: Tile, pairs: tuple[Indices, Indices] | None, p_max: float
) -> tuple[Indices, Indices, NDArray[np.float32]]:
    """Variants, responses and their scores, pairs × columns. Some may miss ``p_max``."""
    panel = tile.panel
    if pairs is not None:
        responses, j = np.unique(pairs[1], return_inverse=True)
        traits = panel.projected[:, responses]
        return *pairs, np.column_stack([(each.T @ traits)[pairs[0], j] for each in tile.columns])
    u = np.stack([each.T @ panel.projected for each in tile.columns], axis=-1)
    wanted = np.ones(u.shape[:2], dtype=bool)
    if p_max < 1:
        for model, least in enumerate(tile.least_explained(p_max)):
            own = u[:, (responses := np.flatnonzero(panel.model == model))]
            wanted[:, responses] = (
                np.einsum("vra,vra->vr", own @ tile.inverse[:, model], own) > least
            )
    j, i = np.nonzero(wanted.T)
    return i, j, u[i, j]
