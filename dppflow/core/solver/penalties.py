"""The penalties ρ on a row's size: the lasso, MCP (γ = 3) and SCAD (γ = 3.7).

The last two bend in proportion to the column's squared norm, so each row's own problem is convex.
"""

from dataclasses import dataclass

from dppflow.core.compiled import subroutine

KINDS = ("lasso", "mcp", "scad")
LASSO, MCP, SCAD = range(3)


@dataclass(frozen=True)
class Penalty:
    lam: float
    kind: str = "lasso"


@subroutine
def _bend(square: float, lam: float, kind: int) -> tuple[float, float]:
    """ρ's slope is λ up to a first size, and then falls at a steady rate until it is zero."""
    if kind == LASSO:
        return 0.0, 0.0
    if kind == MCP:
        return 0.0, square / 3.0
    return lam / square, square / 2.7


@subroutine
def value(size: float, square: float, lam: float, kind: int) -> float:
    """ρ(size)."""
    knot, fall = _bend(square, lam, kind)
    if kind == LASSO or size <= knot:
        return lam * size
    size = size if size < knot + lam / fall else knot + lam / fall
    return lam * size - 0.5 * fall * (size - knot) * (size - knot)


@subroutine
def slope(size: float, square: float, lam: float, kind: int) -> float:
    """The derivative of ρ."""
    knot, fall = _bend(square, lam, kind)
    fallen = fall * (size - knot) if size > knot else 0.0
    return lam - fallen if fallen < lam else 0.0


@subroutine
def best_size(gradient: float, square: float, lam: float, kind: int) -> float:
    """The t that minimises ½ square t² − gradient t + ρ(t), for a gradient above λ."""
    knot, fall = _bend(square, lam, kind)
    if kind == LASSO or gradient - lam <= knot * square:
        return (gradient - lam) / square
    size = (gradient - lam - fall * knot) / (square - fall)
    return size if size * square < gradient else gradient / square
