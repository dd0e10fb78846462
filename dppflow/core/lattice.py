"""A pattern search over rank, ridge term and penalty. It moves until no neighbour is better."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from dppflow.core.views import Point

LAST_STEP = 40  # λ is then about a millionth of the λ at which B = 0
_RIDGES = (0.0, *(5.0**power for power in range(9)))
_MATERIAL = 2e-3  # of the gain or of the error left, whichever is smaller
_LEAST_GAIN = 50.0  # in variances of one observation; smaller gains count as this


class Lattice:
    """``measure(point, near)`` gives a point's held-out gain, warm-started from one measured."""

    def __init__(
        self, measure: Callable[[Point, Point | None], float], null: float, ranks: Sequence[int]
    ) -> None:
        self._measure, self._null, self._ranks = measure, null, ranks
        self.gains: dict[Point, float] = {}

    @property
    def best(self) -> Point:
        return max(self.gains, key=self.gains.__getitem__)

    def nearest_rank(self, rank: float) -> int:
        return min(self._ranks, key=lambda each: abs(each - rank))

    def line(self, point: Point, near: Point | None = None, stride: int = 1) -> Point:
        """Walk along the penalty's path, down first, until the error has turned."""
        self._gain(point, near)
        for direction in (stride, -stride):
            start = point
            while 1 <= point.step + direction <= LAST_STEP:
                ahead = replace(point, step=point.step + direction)
                if not self._better(ahead, point):
                    break
                point = ahead
            if point != start:
                break
        return point if stride == 1 else self.line(point)

    def descend(self, point: Point, *, coarse: bool = True) -> None:
        """From the best point of a line, try other ridge terms and ranks, in ever finer steps."""
        while True:
            start = point
            point = self._along_ridges(point)
            if coarse:
                point = self._along_ranks(point, 2.0)
            if point == start:
                break
        for factor in (1.4, 1.0):
            if factor > 1 or point.rank <= 12:
                point = self._along_ranks(point, factor)
        self.line(point)

    def _along_ridges(self, point: Point) -> Point:
        for direction in (1, -1):
            start = point
            while 0 <= (index := _RIDGES.index(point.ridge) + direction) < len(_RIDGES):
                # More ridge at the same λ shrinks more, so its best λ lies further down.
                step = max(point.step + direction * (index > 1), 1)
                found = self.line(Point(point.rank, _RIDGES[index], min(step, LAST_STEP)), point)
                if not self._better(found, point):
                    break
                point = found
            if point != start:
                break
        return point

    def _along_ranks(self, point: Point, factor: float) -> Point:
        for power in (1, -1):
            start = point
            while beyond := [rank for rank in self._ranks if (rank - point.rank) * power > 0]:
                rank = min(beyond, key=lambda each: abs(each - point.rank * factor**power))
                found = replace(point, rank=rank)
                if not self._better(found, point):
                    break
                point = found
            if point != start:
                return self.line(point) if factor > 1 else point
        return point

    def _gain(self, point: Point, near: Point | None) -> float:
        if point not in self.gains:
            self.gains[point] = self._measure(point, near)
        return self.gains[point]

    def _better(self, new: Point, old: Point) -> bool:
        gain = self.gains[old]
        margin = _MATERIAL * max(
            min(max(abs(gain), _LEAST_GAIN), self._null - gain), 1e-12 * self._null
        )
        return self._gain(new, old) > gain + margin
