"""The CF attributes that mark missing values and pack floats into integers."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dppflow.io.labels import label_text

NETCDF_FILL = 9.969209968386869e36  # of floats that were never written


def unpack(values: Any, attributes: Mapping[str, Any]) -> tuple[Any, int | None]:
    """Apply the attributes. Integers with one code for missing stay integers, with that code."""
    declared = [attributes.get(key) for key in ("_FillValue", "missing_value")]
    codes = sorted({code for each in declared if each is not None for code in _numbers(each)})
    if label_text(attributes.get("_Unsigned")).lower() == "true" and values.dtype.kind == "i":
        codes = [code % 2 ** (8 * values.dtype.itemsize) for code in codes]
        values = values.astype(f"u{values.dtype.itemsize}")
    scale, offset = _scale_and_offset(attributes)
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


def zero_fill(attributes: Mapping[str, Any], name: str) -> tuple[bool, tuple[str, ...]]:
    """Whether a fill value of 0 in Zarr 2 marks missing values, and any doubt about that.

    It is both Zarr's default and how xarray stores ``_FillValue=0``. A stored 0 is a natural value
    unless there is an offset, which is how a writer keeps 0 free to be a mark.
    """
    scale, offset = _scale_and_offset(attributes)
    if offset or scale == 1 or "missing_value" in attributes:
        return bool(offset), ()
    return False, (
        f"{name} is packed, with Zarr's default fill value 0, and each 0 was read as a number. If "
        "it marks missing values, give the array the attribute missing_value=0.",
    )


def _scale_and_offset(attributes: Mapping[str, Any]) -> tuple[float, float]:
    scale, offset = attributes.get("scale_factor", 1), attributes.get("add_offset", 0)
    return float(np.ravel(scale)[0]), float(np.ravel(offset)[0])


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
