"""Loops over vectors for kernels, where NumPy's forms would allocate or call BLAS."""

from dppflow.core.arrays import Floats
from dppflow.core.compiled import subroutine


@subroutine
def dot(first: Floats, second: Floats) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@subroutine
def add_multiple(target: Floats, factor: float, vector: Floats) -> None:
    for i in range(len(target)):
        target[i] += factor * vector[i]
