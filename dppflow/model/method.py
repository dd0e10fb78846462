"""What made a model: an estimator's name and options, as plain values that JSON can hold."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

_LONGEST_LIST = 1000
_LONGEST_DESCRIPTION = 200


@dataclass(frozen=True)
class Method:
    """``name`` is that of a class, such as ``dppflow.DPPCV``, and ``options`` its arguments."""

    name: str
    options: Mapping[str, Any]

    @property
    def short_name(self) -> str:
        return self.name.rpartition(".")[2]


def is_plain(value: Any) -> bool:
    """Whether a value is small, and made only of numbers and text."""
    if isinstance(value, list | tuple | range) or (isinstance(value, np.ndarray) and value.ndim):
        short = len(value) <= _LONGEST_LIST
        return short and all(np.isscalar(item) and is_plain(item) for item in value)
    if isinstance(value, dict):
        return all(isinstance(key, str) and is_plain(item) for key, item in value.items())
    return value is None or isinstance(
        value, str | int | float | np.integer | np.floating | np.bool_
    )


def as_plain(value: Any) -> Any:
    """A value in Python's own types. An object, such as a splitter, is described."""
    if not is_plain(value):
        if isinstance(value, list | tuple | np.ndarray):
            return f"<{type(value).__name__} of {len(value)}>"
        text = " ".join(repr(value).split())
        telling = len(text) <= _LONGEST_DESCRIPTION and " at 0x" not in text
        return text if telling else f"<{type(value).__name__}>"
    if isinstance(value, dict):
        return {key: as_plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range | np.ndarray):
        return [as_plain(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value
