"""Block coordinate descent over a working set of predictors, with Anderson acceleration.

Kernels hold B transposed, beside a state that follows it. That is either Rᵀ, with X's columns as
``basis``, or Rᵀ X, with their Gram matrix as ``basis``. Predictors are visited in blocks, so that
the state is read and updated by matrix products. The kernels do not call each other, which would
double the time that they take to compile.
"""

import math

import numpy as np

from dppflow.core.arrays import Floats
from dppflow.core.compiled import kernel
from dppflow.core.solver.penalties import best_size, value

_BLOCK = 16
_MEMORY = 6  # sweeps that an extrapolation mixes
_CAUTION = 2e-3  # keeps its weights small, so that it does not amplify rounding


def descend(
    basis: Floats,
    gram: bool,
    state: Floats,
    B: Floats,
    terms: tuple[Floats, float, int],
    *,
    rounding: float,
    reduction: float,
    limit: int,
) -> tuple[Floats, int]:
    """Sweep until B moves ``reduction`` times as far as at first. Return it, and the sweeps made.

    ``terms`` holds the columns' squared norms, λ and the kind of penalty.
    ``rounding`` is a rise in the objective too small to be trusted.
    """
    (count, width), (squares, lam, kind) = B.shape, terms
    size = min(count, _BLOCK)
    point = np.concatenate((B.T, state), axis=None)
    B, state = point[: B.size].reshape(width, count), point[B.size :].reshape(state.shape)
    near = np.empty((-(-count // size), size, size))
    local, steps, change = np.empty((width, size)), np.empty((width, size)), np.empty(state.shape)
    points, moves = np.zeros((_MEMORY, len(point))), np.empty((_MEMORY, B.size))
    products, system = np.zeros((_MEMORY, _MEMORY)), np.zeros((_MEMORY, _MEMORY + 1))
    mixed, norms = point.copy(), np.sqrt(squares)[None].repeat(width, axis=0).ravel()
    for sweep in range(limit):
        _sweep(basis, gram, near, sweep == 0, state, B, lam, kind, local, steps, change)
        moved = _mix(sweep, point, mixed, norms, points, moves, products, system)
        if sweep == 0:
            enough = reduction**2 * moved
        if not moved > enough or sweep == limit - 1:
            break
        _keep_better(point, mixed, width, gram, squares, lam, kind, rounding)
    return B.T, sweep + 1


@kernel
def _sweep(
    basis: Floats,
    gram: bool,
    near: Floats,
    fresh: bool,
    state: Floats,
    B: Floats,
    lam: float,
    kind: int,
    local: Floats,
    steps: Floats,
    change: Floats,
) -> None:
    """Minimise over each predictor in turn. The last block overlaps its neighbour, to be full.

    ``near`` holds each block's own Gram matrix, which a ``fresh`` sweep fills in.
    """
    width, size = steps.shape
    for block in range(len(near)):
        first = block * size if block < len(near) - 1 else len(basis) - size
        columns = basis[first : first + size]
        if gram:
            for i in range(size):
                for k in range(width):
                    local[k, i] = state[k, first + i]
                for k in range(size if fresh else 0):
                    near[block, i, k] = columns[i, first + k]
        else:
            np.dot(state, columns.T, local)
            if fresh:
                np.dot(columns, columns.T, near[block])
        moved = False
        for i in range(size):
            j = first + i
            square, gradient, shrink = near[block, i, i], 0.0, 0.0
            for k in range(width):
                free = local[k, i] + square * B[k, j]
                gradient += free * free
            if gradient > lam * lam:
                gradient = math.sqrt(gradient)
                shrink = best_size(gradient, square, lam, kind) / gradient
            for k in range(width):
                new = shrink * (local[k, i] + square * B[k, j])
                steps[k, i] = step = new - B[k, j]
                if step != 0:
                    B[k, j], moved = new, True
                    for other in range(size):
                        local[k, other] -= step * near[block, i, other]
        if moved:
            np.dot(steps, columns, change)
            for k in range(width):
                for i in range(state.shape[1]):
                    state[k, i] -= change[k, i]


@kernel
def _mix(
    sweep: int,
    point: Floats,
    mixed: Floats,
    norms: Floats,
    points: Floats,
    moves: Floats,
    products: Floats,
    system: Floats,
) -> float:
    """Record the move from ``mixed`` to ``point``, and return its squared length.

    ``mixed`` becomes the mixture of recent points whose moves cancel best.
    """
    slot, held = sweep % _MEMORY, sweep + 1 if sweep < _MEMORY else _MEMORY
    for i in range(len(norms)):
        moves[slot, i] = (point[i] - mixed[i]) * norms[i]
    for i in range(len(point)):
        points[slot, i] = point[i]
    for row in range(held):
        product = 0.0
        for i in range(len(norms)):
            product += moves[row, i] * moves[slot, i]
        products[row, slot] = products[slot, row] = product
    for row in range(held):
        for column in range(_MEMORY):
            system[row, column] = products[row, column]
        system[row, row] *= 1 + _CAUTION
        system[row, _MEMORY] = products[slot, slot]
    for pivot in range(held):  # Gauss–Jordan, as NumPy's solver takes seconds to compile
        for row in range(held):
            ratio = (row != pivot) * system[row, pivot] / system[pivot, pivot]
            for column in range(_MEMORY + 1):
                system[row, column] -= ratio * system[pivot, column]
    total = 0.0
    for row in range(held):
        system[row, _MEMORY] /= system[row, row]
        total += system[row, _MEMORY]
    scale = 1 / total
    for i in range(len(point)):
        mixture = 0.0
        for row in range(_MEMORY):
            mixture += system[row, _MEMORY] * points[row, i]
        mixed[i] = scale * mixture
    return products[slot, slot]


@kernel
def _keep_better(
    point: Floats,
    mixed: Floats,
    width: int,
    gram: bool,
    squares: Floats,
    lam: float,
    kind: int,
    rounding: float,
) -> None:
    """Make both points the one with the lower objective."""
    count = len(squares)
    state, mixed_state = point[width * count :], mixed[width * count :]
    ahead, behind = (point, mixed) if gram else (mixed_state, state)
    rise = 0.0
    for i in range(len(state)):
        rise += 0.5 * (ahead[i] - behind[i]) * (mixed_state[i] + state[i])
    for j in range(count):
        old = new = 0.0
        for k in range(width):
            i = k * count + j
            old += point[i] * point[i]
            new += mixed[i] * mixed[i]
        before = value(math.sqrt(old), squares[j], lam, kind)
        rise += value(math.sqrt(new), squares[j], lam, kind) - before
    better, worse = (mixed, point) if rise <= rounding else (point, mixed)
    for i in range(len(point)):
        worse[i] = better[i]
