"""The scan of one stored block of X against one panel of responses."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np
import pandas as pd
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
        k, width = len(self.terms.names), self.terms.width
        step = BLOCK_CELLS // (panel.information.count * k * k)
        if self.pairs is not None:
            step = min(step, _NEIGHBOURS)
        else:
            step = min(step, int(_ROWS / k**2 / len(responses) / max(self.p_max, 1e-9)))
        if self.pairs is not None or k > 1 or self.p_max > _SCREENED:
            step = min(step, 8 * BLOCK_CELLS // (max(len(responses), len(block)) * k))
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
        columns = partial(self._columns, stored, variants)
        tile = Tile.of(panel, self.terms, columns, len(variants), models)
        if pairs is None and self.terms.names == ("additive",) and self.p_max <= _SCREENED:
            mean = self.coding.mean[variants]
            with np.errstate(divide="ignore"):
                limits = np.sqrt(tile.least_explained(self.p_max) / tile.inverse[..., 0, 0])
            i, j, u = exceeding(
                stored, self.coding.missing, mean, panel.traits, limits, panel.model
            )
            u = u[:, None]
        else:
            i, j, u = _scores(tile, pairs, self.p_max)
        leverage = self.coding.leverage[variants * self.terms.width]
        for start in range(0, len(i), _ROWS):
            rows = slice(start, start + _ROWS)
            tests = tile.tests(i[rows], j[rows], u[rows].astype(float), self.contrasts, leverage)
            if self.p_max < 1:
                tests = tests.take(tests.log_p <= np.log(self.p_max))
            if len(tests):
                yield self._with_frequencies(tests, panel, stored, variants)

    def _columns(
        self, stored: NDArray[Any], variants: Indices, some: Indices | slice
    ) -> list[NDArray[np.float32]]:
        width = self.terms.width
        numbers = stored_columns(variants[some], width)
        stored = stored.T[
            some if width == 1 else stored_columns(np.arange(len(variants))[some], width)
        ].T
        gaps = None if self.terms.dominance is None else self.coding.gaps(stored, numbers)
        centred = self.coding.centred(stored, numbers, np.float32)
        return self.terms.columns(centred, self.coding.mean[numbers], gaps)

    def _with_frequencies(
        self, tests: Tests, panel: Panel, stored: NDArray[Any], variants: Indices
    ) -> Tests:
        """Among each response's own samples."""
        if self.span is None or self.terms.width > 1:
            return tests
        (low, high), doses = self.span, self.coding.mean[variants[tests.marker]]
        if self.carriers or not panel.patterns.all():
            (i, some), patterns = pd.factorize(tests.marker), panel.patterns.astype(np.float32)
            centred = self.coding.centred(stored.T[some].T, variants[some], np.float32)
            cells, mean = (
                (panel.pattern[panel.model[tests.response]], i),
                self.coding.mean[variants[some]],
            )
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
    panel, columns = tile.panel, tile.columns(slice(None))
    if pairs is not None:
        responses, j = np.unique(pairs[1], return_inverse=True)
        traits = panel.projected[:, responses]
        return *pairs, np.column_stack([(each.T @ traits)[pairs[0], j] for each in columns])
    u = np.stack([each.T @ panel.projected for each in columns], axis=-1)
    wanted = np.ones(u.shape[:2], dtype=bool)
    if p_max < 1:
        for model, least in enumerate(tile.least_explained(p_max)):
            own = u[:, (responses := np.flatnonzero(panel.model == model))]
            wanted[:, responses] = (
                np.einsum("vra,vra->vr", own @ tile.inverse[:, model], own) > least
            )
    j, i = np.nonzero(wanted.T)
    return i, j, u[i, j]
