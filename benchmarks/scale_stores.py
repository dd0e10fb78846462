"""Zarr stores with a planted signal, and how much of it a model found."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np

import dppflow
from dppflow.core.arrays import Floats, Indices
from dppflow.io.lazy import block_shape
from dppflow.io.writing import write_array

PREDICTORS, RANK = 20, 3  # of the signal, which is scattered over the columns


@dataclass(frozen=True)
class Shape:
    """``Y = X B V' + noise``. Each active response has about twice as much signal as noise."""

    n: int
    p: int
    m: int
    genotypes: bool = False  # X is int8, and not float32

    def __str__(self) -> str:
        return f"{self.n:,} × {self.p:,} → {self.m:,}"

    def signal(self) -> tuple[Indices, Floats, Indices, Floats]:
        """The active predictors and their rows of B, then the responses and their rows of V."""
        rng = np.random.default_rng(0)
        variance = 0.42 if self.genotypes else 1.0
        B = rng.standard_normal((PREDICTORS, RANK)) * np.sqrt(2 / (PREDICTORS * RANK * variance))
        active = max(self.m // 100, 200)  # the paper's rank rule needs a signal that grows with m
        V = rng.standard_normal((active, RANK))
        rows = np.sort(rng.choice(self.p, PREDICTORS, replace=False))
        return rows, B, np.sort(rng.choice(self.m, active, replace=False)), V

    def stores(self, folder: Path) -> tuple[Path, Path]:
        """The stores of X and Y, chunked as ``dppflow convert`` would. Written only once."""
        stem = f"{self.n}x{self.p}x{self.m}{'-genotypes' * self.genotypes}"
        X, Y = folder / f"{stem}-X.zarr", folder / f"{stem}-Y.zarr"
        if not X.exists():
            write_array(_blocks(_predictors, (self.n, self.p), self.genotypes), X, overwrite=False)
        if not Y.exists():
            rows, B, columns, V = self.signal()
            scores = dppflow.read(X).values[:, rows].compute() @ B
            responses = _blocks(_responses, (self.n, self.m), (scores, columns, V))
            write_array(responses, Y, overwrite=False)
        return X, Y

    def found(self, model: Any) -> dict[str, Any]:
        """Selections as "true + false", and the error of the coefficients over their norm."""
        rows, B, columns, V = self.signal()
        whole_B, whole_V = np.zeros((self.p, RANK)), np.zeros((self.m, RANK))
        whole_B[rows], whole_V[columns] = B, V

        def selections(selected: Any, true: Indices) -> str:
            return f"{selected[true].sum()}/{len(true)} + {selected.sum() - selected[true].sum()}"

        return {
            "rank": model.rank_,
            "predictors": selections(model.selected_predictors_, rows),
            "responses": selections(model.selected_responses_, columns),
            "error": distance(factors(model), (whole_B, whole_V)),
        }


def factors(model: Any) -> tuple[Floats, Floats]:
    return model.predictor_weights_, model.response_loadings_


def distance(fitted: tuple[Floats, Floats], true: tuple[Floats, Floats]) -> float:
    """‖B V' − B₀ V₀'‖ / ‖B₀ V₀'‖, from the factors."""
    left: Any = np.linalg.qr(np.hstack([fitted[0], -true[0]]), mode="r")
    right: Any = np.linalg.qr(np.hstack([fitted[1], true[1]]), mode="r")
    size = np.sqrt(np.sum((true[0].T @ true[0]) * (true[1].T @ true[1])))
    return float(np.linalg.norm(left @ right.T) / size)


def _blocks(make: Any, shape: tuple[int, int], settings: Any) -> Any:
    chunks = da.core.normalize_chunks(block_shape(shape), shape)
    meta = np.empty((0, 0), np.int8 if settings is True else np.float32)

    def block(block_info: Any) -> Any:
        rows, columns = (range(*ends) for ends in block_info[None]["array-location"])
        return make(rows, columns, settings)

    return da.map_blocks(block, chunks=chunks, dtype=meta.dtype, meta=meta)


def _predictors(rows: range, columns: range, genotypes: bool) -> Any:
    rng, shape = np.random.default_rng([1, rows.start, columns.start]), (len(rows), len(columns))
    if genotypes:
        return (rng.random((2, *shape), np.float32) < 0.3).sum(axis=0, dtype=np.int8)
    return rng.standard_normal(shape, np.float32)


def _responses(rows: range, columns: range, signal: tuple[Floats, Indices, Floats]) -> Any:
    scores, active, V = signal
    rng = np.random.default_rng([2, rows.start, columns.start])
    Y = rng.standard_normal((len(rows), len(columns)), np.float32)
    here = (active >= columns.start) & (active < columns.stop)
    Y[:, active[here] - columns.start] += scores[rows.start : rows.stop] @ V[here].T
    return Y
