"""Block coordinate descent over a working set of rows, with Anderson acceleration.

The state that follows B has a row for each response. It is either the residual, with X's columns
as ``basis``, or the residual's products with those columns, with their Gram matrix as ``basis``.
Rows of B are visited in blocks, so that the state is read and updated by matrix products.
"""

import math

import numpy as np

from dppflow.core.arrays import Floats
from dppflow.core.compiled import kernel, subroutine

LASSO, MCP, SCAD = range(3)
BLOCK = 16
MEMORY = 6  # sweeps that an extrapolation mixes
_MCP_GAMMA, _SCAD_GAMMA = 3.0, 3.7
_ROUNDING = 1e-14

# ½ ‖R‖², then three bounds of which any one suffices: on the duality gap at R scaled to be feasible,
# on the gap at R itself (which needs a ridge term), and on every ‖gradient_j‖ / ‖x_j‖.
Goal = tuple[float, float, float, float]


@subroutine
def _knots(square: float, lam: float, kind: int) -> tuple[float, float]:
    """ρ′ is λ up to the first row size and then falls, at the second value's rate, to zero."""
    if kind == LASSO:
        return 0.0, 0.0
    if kind == MCP:
        return 0.0, square / _MCP_GAMMA
    return lam / square, square / (_SCAD_GAMMA - 1)


@kernel
def distance(
    C: Floats, B: Floats, squares: Floats, ridges: Floats, lam: float, kind: int, goal: Goal
) -> float:
    """How far B is from optimal, given C = Xᵀ R, in units of the goal: at most 1 is near enough."""
    loss, gap_goal, square_goal, gradient_goal = goal
    largest, worst, inner, total, smooth = lam, 0.0, 0.0, 0.0, 0.0
    for j in range(B.shape[0]):
        size = pull = along = plain = 0.0
        for k in range(B.shape[1]):
            force = C[j, k] - ridges[j] * B[j, k]
            size += B[j, k] * B[j, k]
            pull += force * force
            along += force * B[j, k]
            plain += C[j, k] * C[j, k]
        loss += 0.5 * ridges[j] * size
        size, pull, plain = math.sqrt(size), math.sqrt(pull), math.sqrt(plain)
        largest = pull if pull > largest else largest
        inner += along
        total += size
        excess = plain - lam if plain > lam else 0.0
        smooth += (excess - ridges[j] * size) ** 2 / (2 * ridges[j])
        error = (pull - lam) ** 2 if pull > lam else 0.0
        if size > 0:
            knot, fall = _knots(squares[j], lam, kind)
            slope = lam - fall * (size - knot) if size > knot else lam
            weight = ridges[j] + (slope / size if slope > 0 else 0.0)
            error = turn = 0.0
            unit, scale = (1 / plain if plain > 0 else 0.0), 1 / size
            for k in range(B.shape[1]):
                error += (C[j, k] - weight * B[j, k]) ** 2
                turn += (C[j, k] * unit - B[j, k] * scale) ** 2
            smooth += size * (0.5 * plain * turn + (lam - plain + excess))
        worst = error / squares[j] if error > worst * squares[j] else worst
    least = math.sqrt(worst) / gradient_goal
    if kind == LASSO:  # a gap that does not exist is NaN or infinite, and so never the least
        scale = lam / largest
        gap = (1 - scale) ** 2 * loss / square_goal + (lam * total - scale * inner) / gap_goal
        smooth = math.sqrt(smooth / square_goal)
        least = gap if gap < least else least
        least = smooth if smooth < least else least
    return least


@subroutine
def _sweep(
    basis: Floats,
    near: Floats,
    gram: bool,
    state: Floats,
    B: Floats,
    C: Floats,
    ridges: Floats,
    lam: float,
    kind: int,
    steps: Floats,
    change: Floats,
) -> None:
    """Minimise over each row of B in turn. C gets x_jᵀ R as each row found it."""
    count, width = B.shape
    for first in range(0, count, BLOCK):
        last = first + BLOCK if first + BLOCK < count else count
        block = basis[first:last]
        if gram:
            for j in range(first, last):
                for k in range(width):
                    C[j, k] = state[k, j]
        else:
            np.dot(block, state.T, C[first:last])
        moved = False
        for i in range(last - first):
            j = first + i
            square, pull = near[j, i], 0.0
            for k in range(width):
                value = C[j, k]
                for earlier in range(i):
                    value -= near[j, earlier] * steps[earlier, k]
                C[j, k] = value
                pull += (value + square * B[j, k]) ** 2
            shrink = 0.0
            if pull > lam * lam:
                pull, curve = math.sqrt(pull), square + ridges[j]
                knot, fall = _knots(square, lam, kind)
                size = (pull - lam) / curve
                if size > knot and kind != LASSO:
                    size = (pull - lam - fall * knot) / (curve - fall)
                    size = size if size * curve < pull else pull / curve
                shrink = size / pull
            for k in range(width):
                value = shrink * (C[j, k] + square * B[j, k])
                steps[i, k] = value - B[j, k]
                moved |= value != B[j, k]
                B[j, k] = value
        if moved:
            np.dot(steps[: last - first].T, block, change)
            for k in range(width):
                for i in range(state.shape[1]):
                    state[k, i] -= change[k, i]


@subroutine
def _penalty(B: Floats, squares: Floats, ridges: Floats, lam: float, kind: int) -> float:
    total = 0.0
    for j in range(B.shape[0]):
        square = 0.0
        for k in range(B.shape[1]):
            square += B[j, k] * B[j, k]
        size = math.sqrt(square)
        knot, fall = _knots(squares[j], lam, kind)
        if kind != LASSO and size > knot:
            size = size if size < knot + lam / fall else knot + lam / fall
            total -= 0.5 * fall * (size - knot) ** 2
        total += lam * size + 0.5 * ridges[j] * square
    return total


@subroutine
def _mixture(products: Floats, count: int, factor: Floats, weights: Floats) -> None:
    """The weights, summing to 1, of the shortest mixture of moves with these inner products."""
    for i in range(count):
        for j in range(count):
            factor[i, j] = products[i, j]
        factor[i, i] *= 1 + 1e-8
        weights[i, 0] = 1.0
    for i in range(count):
        for j in range(count):
            if j != i:
                ratio = factor[j, i] / factor[i, i]
                weights[j, 0] -= ratio * weights[i, 0]
                for k in range(count):
                    factor[j, k] -= ratio * factor[i, k]
    total = 0.0
    for i in range(count):
        weights[i, 0] /= factor[i, i]
        total += weights[i, 0]
    for i in range(count):
        weights[i, 0] /= total


@kernel
def descend(
    basis: Floats,
    gram: bool,
    state: Floats,
    B: Floats,
    squares: Floats,
    ridges: Floats,
    lam: float,
    kind: int,
    goal: Goal,
    enough: float,
    limit: int,
) -> int:
    """Sweep until the distance seems at most ``enough``, and return the number of sweeps.

    B and ``state`` change in place.
    """
    count, width = B.shape
    length, cut = state.shape[1], B.size
    C, before = np.empty((count, width)), np.empty((count, width))
    steps, change = np.empty((BLOCK, width)), np.empty((width, length))
    moves, points = np.empty((MEMORY, cut)), np.empty((MEMORY, cut + state.size))
    products, factor = np.empty((MEMORY, MEMORY)), np.empty((MEMORY, MEMORY))
    weights, mixed = np.empty((MEMORY, 1)), np.empty((1, cut + state.size))
    near = np.empty((count, BLOCK))  # each column's products with those of its block
    for j in range(count):
        first = j - j % BLOCK
        for i in range(first, j):
            product = basis[j, i] if gram else 0.0
            for k in range(0 if gram else length):
                product += basis[j, k] * basis[i, k]
            near[j, i - first] = product
        near[j, j - first] = squares[j]
        for k in range(width):
            before[j, k] = B[j, k]
    stored = 0
    for sweep in range(1, limit + 1):
        _sweep(basis, near, gram, state, B, C, ridges, lam, kind, steps, change)
        if sweep == limit or distance(C, before, squares, ridges, lam, kind, goal) <= enough:
            return sweep

        slot = stored % MEMORY
        stored += 1
        held = stored if stored < MEMORY else MEMORY
        for j in range(count):
            norm = math.sqrt(squares[j])
            for k in range(width):
                moves[slot, j * width + k] = norm * (B[j, k] - before[j, k])
                points[slot, j * width + k] = before[j, k] = B[j, k]
        for k in range(width):
            for i in range(length):
                points[slot, cut + k * length + i] = state[k, i]
        np.dot(moves[:held], moves[slot : slot + 1].T, weights[:held])
        for i in range(held):
            products[i, slot] = products[slot, i] = weights[i, 0]
        if held == 1:
            continue

        _mixture(products, held, factor, weights)
        np.dot(weights[:held].T, points[:held], mixed)
        rise = 0.0
        for k in range(width):
            for i in range(length):
                new = mixed[0, cut + k * length + i]
                step = B[i, k] - mixed[0, i * width + k] if gram else new - state[k, i]
                rise += 0.5 * step * (new + state[k, i])
        for j in range(count):
            for k in range(width):
                C[j, k] = mixed[0, j * width + k]
        penalty = _penalty(B, squares, ridges, lam, kind)
        rise += _penalty(C, squares, ridges, lam, kind) - penalty
        if rise <= _ROUNDING * (goal[0] + penalty):
            for j in range(count):
                for k in range(width):
                    B[j, k] = before[j, k] = C[j, k]
            for k in range(width):
                for i in range(length):
                    state[k, i] = mixed[0, cut + k * length + i]
    return 0
