"""A runner for chunked arrays."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dppflow.graph.runner import Handle, Runner
from dppflow.graph.totals import Parts, Totals


def _by_columns(block: Any, columns: slice, step: Callable[..., Parts], *args: Any) -> Parts:
    return step(np.asarray(block), columns, *args)


def _by_rows(blocks: list[Any], rows: slice, step: Callable[..., Parts], *args: Any) -> Parts:
    return step([np.asarray(block) for block in blocks], rows, *args)


class DaskRunner(Runner):
    """Computes each block of a Dask array when a step needs it."""

    def whole(self, matrix: Any) -> Handle:
        return np.asarray(matrix)

    def sweep_columns(
        self, label: str, matrix: Any, step: Callable[..., Parts], *args: Any, only: Any = None
    ) -> Totals:
        return super().sweep_columns(label, matrix, _by_columns, step, *args, only=only)

    def sweep_rows(
        self, label: str, matrices: Sequence[Any], step: Callable[..., Parts], *args: Any
    ) -> Totals:
        return super().sweep_rows(label, matrices, _by_rows, step, *args)
