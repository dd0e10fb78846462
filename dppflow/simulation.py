"""The paper's simulation design, in memory or as lazy arrays of any size.

Random numbers are drawn in fixed tiles, each with a seed of its own, so that any block can be
made without the others and the data do not depend on how they are chunked.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np

from dppflow.core.arrays import Floats
from dppflow.errors import DataError

Shape = tuple[int, int]
Chunks = int | str | tuple[int | str, int | str] | None
Draw = Callable[[np.random.Generator, Shape], Floats]

_TILE = 256
_COEFFICIENTS, _TRAINING, _FRESH = range(3)  # streams of one seed that never overlap


def _gaussian(rng: np.random.Generator, shape: Shape) -> Floats:
    return rng.standard_normal(shape)


def _student(freedom: int, rng: np.random.Generator, shape: Shape) -> Floats:
    return math.sqrt(1 - 2 / freedom) * rng.standard_t(freedom, shape)


def _three_uniforms(rng: np.random.Generator, shape: Shape) -> Floats:
    return rng.uniform(-1, 1, (3, *shape)).sum(axis=0)


NOISES: dict[str, Draw] = {
    "gaussian": _gaussian,
    "t5": partial(_student, 5),
    "t10": partial(_student, 10),
    "uniform3": _three_uniforms,
}


@dataclass(frozen=True)
class _Model:
    """All that a task needs to make a block. B and V hold only their non-zero rows."""

    p: int
    m: int
    B: Floats
    V: Floats
    rho: float
    noise: str
    chunks: Chunks

    def draw(self, n: int, seed: tuple[int, ...]) -> tuple[Any, Any]:
        X = _assemble(partial(self.predictors, n, seed), (n, self.p), self.chunks)
        Y = _assemble(partial(self.responses, n, seed), (n, self.m), self.chunks)
        return X, Y

    def predictors(self, n: int, seed: tuple[int, ...], rows: range, columns: range) -> Floats:
        # Start so far to the left that what lies beyond has decayed below rounding.
        memory = math.ceil(math.log(1e-17) / math.log(abs(self.rho))) if self.rho else 0
        span = range(max(columns.start - memory, 0), columns.stop)
        X = _from_tiles(_gaussian, (*seed, 0), (n, self.p), rows, span)
        if self.rho:
            from scipy.signal import lfilter

            X[:, 1:] *= math.sqrt(1 - self.rho**2)
            X = lfilter([1.0], [1.0, -self.rho], X, axis=1)
        return np.ascontiguousarray(X[:, columns.start - span.start :])

    def responses(self, n: int, seed: tuple[int, ...], rows: range, columns: range) -> Floats:
        Y = _from_tiles(NOISES[self.noise], (*seed, 1), (n, self.m), rows, columns)
        V = self.V[columns.start : columns.stop]
        if len(V) and len(self.B):
            Y[:, : len(V)] += self.predictors(n, seed, rows, range(len(self.B))) @ self.B @ V.T
        return Y


@dataclass(frozen=True, eq=False)
class Simulation:
    """Data from ``Y = X @ B @ V.T + noise``, with the factors of the true p × m coefficients."""

    X: Any
    Y: Any
    B: Floats
    V: Floats
    _model: _Model = field(repr=False)

    def sample(self, n: int, random_state: int | None = 0) -> tuple[Any, Any]:
        """Draw fresh ``(X, Y)`` from the same model, independent of ``self.X`` for any seed."""
        check_count("n", n, 1)
        return self._model.draw(int(n), (resolve_seed(random_state), _FRESH))


def simulate(
    n: int = 100,
    p: int = 25,
    m: int = 50,
    *,
    s: int = 15,
    k: int = 25,
    rank: int = 5,
    b: float = 0.4,
    rho: float = 0.1,
    noise: str = "gaussian",
    random_state: int | None = 0,
    chunks: Chunks = None,
) -> Simulation:
    """Simulate ``Y = X A + Z`` with A of low rank and zero outside its top-left s × k block.

    Parameters
    ----------
    n, p, m : int
        Numbers of samples, predictors and responses.
    s, k, rank : int
        Numbers of predictors that matter and of responses that they affect, and the rank of A.
    b : float
        Signal strength: the block is b times a product of two standard normal matrices.
    rho : float
        Predictors i and j are standard normal with correlation ``rho ** abs(i - j)``.
    noise : {"gaussian", "t5", "t10", "uniform3"}
        Normal, Student's t or the sum of three uniforms, each with variance 1.
    random_state : int or None
        The seed. None gives new data at every call.
    chunks : int, "auto" or (rows, columns), optional
        Make X and Y lazy Dask arrays with these chunks; -1 is a whole axis. The values are
        those of the arrays in memory, up to rounding.
    """
    for name, count in (("n", n), ("p", p), ("m", m)):
        check_count(name, count, 1)
    check_count("s", s, 0, ("p", p))
    check_count("k", k, 0, ("m", m))
    check_count("rank", rank, 0, ("min(s, k)", min(s, k)))
    if not (isinstance(b, Real) and math.isfinite(b)):
        raise DataError(f"b is the signal's strength and must be a finite number, not {b!r}.")
    if not (isinstance(rho, Real) and abs(rho) < 1):
        raise DataError(f"rho is a correlation and must be above -1 and below 1, not {rho!r}.")
    if not isinstance(noise, str) or noise not in NOISES:
        raise DataError(f"noise must be one of {', '.join(NOISES)}, not {noise!r}.")

    seed = resolve_seed(random_state)
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_COEFFICIENTS,)))
    B, V = np.zeros((p, rank)), np.zeros((m, rank))
    B[:s] = b * rng.standard_normal((s, rank))
    V[:k] = rng.standard_normal((k, rank))
    model = _Model(int(p), int(m), B[:s].copy(), V[:k].copy(), float(rho), noise, chunks)
    return Simulation(*model.draw(int(n), (seed, _TRAINING)), B, V, model)


def check_count(name: str, value: Any, least: int, most: tuple[str, int] | None = None) -> None:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise DataError(f"{name} must be a whole number, at least {least}, not {value!r}.")
    if most and int(value) > most[1]:
        raise DataError(
            f"{name} = {value} is more than {most[0]} = {most[1]}. Give a smaller {name}."
        )


def resolve_seed(random_state: int | None) -> int:
    if random_state is None:
        return int(np.random.default_rng().integers(2**63))
    check_count("random_state", random_state, 0)
    return int(random_state)


def _from_tiles(
    draw: Draw, seed: tuple[int, ...], shape: Shape, rows: range, columns: range
) -> Floats:
    """The given rows and columns of a matrix of independent draws."""
    block = np.empty((len(rows), len(columns)))
    for top in range(rows.start - rows.start % _TILE, rows.stop, _TILE):
        for left in range(columns.start - columns.start % _TILE, columns.stop, _TILE):
            key = (*seed[1:], top // _TILE, left // _TILE)
            rng = np.random.default_rng(np.random.SeedSequence(seed[0], spawn_key=key))
            tile = draw(rng, (min(_TILE, shape[0] - top), min(_TILE, shape[1] - left)))
            down, across = top - rows.start, left - columns.start
            target = block[max(down, 0) : down + _TILE, max(across, 0) : across + _TILE]
            target[:] = tile[max(-down, 0) :, max(-across, 0) :][: len(target), : target.shape[1]]
    return block


def _assemble(make: Callable[[range, range], Floats], shape: Shape, chunks: Chunks) -> Any:
    if chunks is None:
        return make(range(shape[0]), range(shape[1]))
    import dask.array as da

    sizes = _chunk_sizes(chunks, shape)
    step = (sizes[0][0], sizes[1][0])
    return da.map_blocks(
        _simulate_block, make=make, shape=shape, step=step, chunks=sizes, meta=np.empty((0, 0))
    )


def _chunk_sizes(chunks: Any, shape: Shape) -> tuple[tuple[int, ...], ...]:
    from dask.array.core import normalize_chunks

    pair = tuple(chunks) if isinstance(chunks, tuple | list) else (chunks, chunks)
    if len(pair) != 2 or not all(
        (int(size) > 0 or size == -1) if isinstance(size, Integral) else size == "auto"
        for size in pair
    ):
        raise DataError(
            "chunks must be a positive size, -1 for a whole axis, 'auto', or a pair of these for "
            f"rows and columns, not {chunks!r}."
        )
    return normalize_chunks(pair, shape, dtype=np.float64)


def _simulate_block(
    *, make: Callable[[range, range], Floats], shape: Shape, step: Shape, block_id: Shape
) -> Floats:
    rows, columns = (
        range(index * size, min((index + 1) * size, length))
        for index, size, length in zip(block_id, step, shape, strict=True)
    )
    return make(rows, columns)
