"""The cells as a Dataset, and back."""

import json
import os
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import sparse

from dppflow._version import __version__
from dppflow.calcium.record import Record
from dppflow.errors import DataError
from dppflow.io.stores.sealed import read_store
from dppflow.runners.serial import cuts

FORMAT, VERSION = "dppflow-cells", 2

_FOOTPRINTS = {
    "footprints": ("sparse_footprints", "cell"),
    "background_footprints": ("sparse_background", "source"),
}
_ARRAYS = {
    "traces": ("cell", "time"),
    "spikes": ("cell", "time"),
    "fluorescence": ("cell", "time"),
    "noise": ("cell",),
    "contrast": ("cell",),
    "background_traces": ("source", "time"),
    "mean_image": ("y", "x"),
    "correlation_image": ("y", "x"),
}
_SINCE_2 = dict.fromkeys(("raw", "neuropil", "baseline", "dff"), ("cell", "time")) | {
    "shifts": ("time", "axis"),
    "bad_frames": ("time",),
}


def to_dataset(cells: Record) -> xr.Dataset:
    """Cells that were read from a store of version 1 have no more to write than it had."""
    version = VERSION if all(getattr(cells, name) is not None for name in _SINCE_2) else 1
    variables: dict[str, Any] = {
        name: ((dim, "y", "x"), _lazy(getattr(cells, field), cells.mean_image.shape))
        for name, (field, dim) in _FOOTPRINTS.items()
    }
    variables |= {name: (dims, getattr(cells, name)) for name, dims in _arrays(version).items()}
    time = np.arange(cells.traces.shape[1]) / (cells.frame_rate or 1)
    coords: dict[str, Any] = {
        "cell": np.arange(len(cells)),
        "time": ("time", time, {"units": "s" if cells.frame_rate else "frame"}),
    }
    attrs = {
        "format": FORMAT,
        "format_version": version,
        "dppflow_version": __version__,
        "decay_frames": cells.decay_frames,
        "diameter": cells.diameter,
        "warnings": json.dumps(cells.warnings),
    }
    if cells.frame_rate:
        attrs["frame_rate"] = cells.frame_rate
    if version > 1:
        coords["axis"] = np.array(["y", "x"], object)
        attrs |= {"plane": cells.plane, "channel": cells.channel, "registered": cells.registered}
    return xr.Dataset(variables, coords, attrs)


def read_fields(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The fields of a ``Record``."""
    stored = read_store(path, kind=FORMAT, newest=VERSION, lazy=True)
    attrs = stored.attrs
    try:
        fields: dict[str, Any] = {
            field: _sparse(stored[name].transpose(dim, "y", "x"))
            for name, (field, dim) in _FOOTPRINTS.items()
        }
        for name, dims in _arrays(attrs["format_version"]).items():
            fields[name] = stored[name].transpose(*dims).to_numpy()
        return fields | {
            "frame_rate": attrs.get("frame_rate"),
            "decay_frames": float(attrs["decay_frames"]),
            "diameter": float(attrs["diameter"]),
            "warnings": tuple(json.loads(attrs["warnings"])),
            "registered": bool(attrs.get("registered", False)),
            "plane": int(attrs.get("plane", 1)),
            "channel": int(attrs.get("channel", 1)),
        }
    except (KeyError, TypeError, ValueError) as error:
        raise DataError(
            f"{os.fspath(path)} is damaged: a part of it is missing or misshapen ({error}). Make "
            "it again."
        ) from error


def _arrays(version: int) -> dict[str, tuple[str, ...]]:
    return {**_ARRAYS, **_SINCE_2} if version > 1 else _ARRAYS


def dense(footprints: sparse.csr_array, shape: tuple[int, ...]) -> NDArray[np.float32]:
    return footprints.toarray().reshape(-1, *shape)


def _lazy(footprints: sparse.csr_array, shape: tuple[int, ...]) -> Any:
    """A thousand footprints of 512 × 512 are a gigabyte, nearly all zeros."""
    import dask
    import dask.array as da

    blocks = [
        da.from_delayed(
            dask.delayed(dense)(footprints[rows], shape), (rows.stop - rows.start, *shape), "f4"
        )
        for rows in cuts(*footprints.shape)
    ]
    return da.concatenate(blocks) if blocks else dense(footprints, shape)


def _sparse(footprints: xr.DataArray) -> sparse.csr_array:
    count, height, width = footprints.shape
    blocks = [
        sparse.csr_array(footprints[rows].to_numpy().reshape(-1, height * width))
        for rows in cuts(count, height * width)
    ]
    return sparse.vstack([sparse.csr_array((0, height * width), dtype="f4"), *blocks], "csr")
