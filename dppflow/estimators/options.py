"""Checks of the estimators' options, made before any data are read."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from dppflow.errors import DataError


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def whole(name: str, value: Any, least: int = 1) -> int:
    """A whole number, though it may come as a float, as it does from R."""
    if not _is_number(value) or value != int(value) or value < least:
        raise DataError(f"{name} is {value!r}. Use a whole number of at least {least}.")
    return int(value)


def number(name: str, value: Any, *, positive: bool = False) -> float:
    if not _is_number(value) or value < 0 or (positive and value == 0):
        kind = "above 0" if positive else "of at least 0"
        raise DataError(f"{name} is {value!r}. Use a finite number {kind}.")
    return float(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise DataError(f"{name} is {value!r}. Use True or False.")
    return bool(value)


def choice(name: str, value: Any, allowed: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise DataError(f"{name} is {value!r}. Use one of {', '.join(map(repr, allowed))}.")
    return value


def ranks(value: Any) -> list[int] | None:
    if value is None:
        return None
    listed = [value] if isinstance(value, str) or not np.iterable(value) else list(value)
    if not listed:
        raise DataError("rank is empty. Give at least one rank, or None to search for it.")
    return sorted({whole("rank", each) for each in listed})


def seed(random_state: Any) -> int:
    """One number for all of a fit's draws. None takes it from the operating system."""
    if random_state is None:
        return int(np.random.default_rng().integers(2**31))
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31))
    return whole("random_state", random_state, 0)


def is_count(value: Any) -> bool:
    return isinstance(value, Integral | float)
