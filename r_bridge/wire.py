"""Values as bytes, the only thing that crosses between R and Python. ``rpkg/R/wire.R`` is its twin.

Bytes need none of reticulate's or rpy2's conversions, which vary by release and lose NA and shapes.

A value is a header of doubles (its kind, its number of dimensions, their sizes) and a body.
Cells are little-endian, first index fastest, and padded to 8 bytes. Text is a count of bytes, then
UTF-8 strings that each end in a zero. A list is its names, or null, and then its items.
"""

from collections.abc import Iterator, Mapping
from math import prod
from typing import Any

import numpy as np

_NULL, _LOGICAL, _INTEGER, _DOUBLE, _TEXT, _LIST = range(6)
_TYPES = {_LOGICAL: "<i4", _INTEGER: "<i4", _DOUBLE: "<f8"}
_NA_INTEGER = -(2**31)


def encode(value: Any) -> bytearray:
    """Encode None, numbers, text, arrays, and lists or mappings of those."""
    return bytearray().join(_pieces(value))


def decode(message: bytes | bytearray) -> Any:
    """Decode a value. An R vector of length one is a scalar, unless it has dimensions.

    Numbers and logicals with NA among them become floats with NaN.
    """
    return _Reader(bytearray(message) if isinstance(message, bytes) else message).value()


def _doubles(*numbers: int) -> bytes:
    return np.array(numbers, "<f8").tobytes()


def _pieces(value: Any) -> Iterator[bytes]:
    if value is None:
        yield _doubles(_NULL, 0)
    elif isinstance(value, Mapping | list | tuple):
        named = isinstance(value, Mapping)
        yield _doubles(_LIST, 1, len(value))
        yield from _pieces(np.array(list(value), dtype=object) if named else None)
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _pieces(item)
    else:
        values = np.asarray(value)
        kind = _kind(values)
        yield _doubles(kind, values.ndim, *values.shape)
        if kind == _TEXT:
            texts = (str(text).replace("\0", " ") + "\0" for text in values.ravel("F"))
            body = "".join(texts).encode(errors="replace")
            yield _doubles(len(body))
        else:
            body = values.astype(_TYPES[kind], copy=False).tobytes("F")
        yield body
        yield bytes(-len(body) % 8)


def _kind(values: np.ndarray) -> int:
    if values.dtype.kind in "iu":
        small = values.min(initial=0) > _NA_INTEGER and values.max(initial=0) < -_NA_INTEGER
        return _INTEGER if small else _DOUBLE
    return {"b": _LOGICAL, "f": _DOUBLE}.get(values.dtype.kind, _TEXT)


class _Reader:
    def __init__(self, message: bytearray) -> None:
        self._message = message
        self._position = 0

    def value(self) -> Any:
        kind, n_dims = self._counts(2)
        shape = self._counts(n_dims)
        if kind == _NULL:
            return None
        if kind == _LIST:
            names = self.value()
            items = [self.value() for _ in range(shape[0])]
            return items if names is None else dict(zip(np.atleast_1d(names), items, strict=True))
        cells = self._text() if kind == _TEXT else self._numbers(kind, prod(shape))
        return cells.reshape(shape, order="F") if shape else cells.item()

    def _take(self, dtype: str, count: int) -> np.ndarray:
        cells = np.frombuffer(self._message, dtype, count, self._position)
        self._position += cells.nbytes + -cells.nbytes % 8
        return cells

    def _counts(self, count: int) -> list[int]:
        return [int(number) for number in self._take("<f8", count)]

    def _text(self) -> np.ndarray:
        body = self._take("u1", self._counts(1)[0]).tobytes()
        return np.array(body.decode(errors="replace").split("\0")[:-1], dtype=object)

    def _numbers(self, kind: int, count: int) -> np.ndarray:
        cells = self._take(_TYPES[kind], count)
        if kind == _DOUBLE:
            cells[np.isnan(cells)] = np.nan  # R's NA is a signalling NaN, of which NumPy warns
            return cells
        missing = cells == _NA_INTEGER
        if missing.any():
            return np.where(missing, np.nan, cells)
        return cells != 0 if kind == _LOGICAL else cells
