"""The CF attributes that mark gaps and pack floats into integers."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from dppflow.io.labels import label_text

NETCDF_FILL = 9.969209968386869e36  # of floats that were never written


def unpack(values: Any, attributes: Mapping[str, Any]) -> tuple[Any, int | None]:
    """Apply the attributes. Integers with a single code for gaps stay integers, with that code."""
    declared = [attributes.get(key) for key in ("_FillValue", "missing_value")]
    codes = sorted({code for each in declared if each is not None for code in _numbers(each)})
    if label_text(attributes.get("_Unsigned")).lower() == "true" and values.dtype.kind == "i":
        codes = [code % 2 ** (8 * values.dtype.itemsize) for code in codes]
        values = values.astype(f"u{values.dtype.itemsize}")
    scale = float(np.ravel(attributes.get("scale_factor", 1))[0])
    offset = float(np.ravel(attributes.get("add_offset", 0))[0])
    if (scale, offset) == (1, 0):
        if not codes or values.dtype.kind == "b":
            return values, None
        if len(codes) == 1 and values.dtype.kind in "iu":
            return values, int(codes[0])
        dtype = np.result_type(values.dtype, np.float32)
    else:
        dtype = np.dtype(np.float64)
    if isinstance(values, np.ndarray):
        return _decode(values, codes, scale, offset, dtype), None
    return values.map_blocks(_decode, codes, scale, offset, dtype, dtype=dtype), None


def _numbers(declared: Any) -> list[float]:
    codes = np.ravel(declared)
    return codes[~np.isnan(codes)].tolist() if codes.dtype.kind in "iuf" else []


def _decode(
    block: np.ndarray, codes: list[float], scale: float, offset: float, dtype: np.dtype
) -> np.ndarray:
    decoded = block.astype(dtype) * scale + offset
    for code in codes:
        decoded[block == code] = np.nan
    return decoded
