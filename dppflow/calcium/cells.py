"""The cells of a movie, and the store in which they are kept."""

import json
import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import sparse

from dppflow._version import __version__
from dppflow.calcium.outputs import regions as region_files
from dppflow.calcium.scoring import outlined
from dppflow.core.arrays import Floats
from dppflow.errors import DataError
from dppflow.io.stores.sealed import read_store, write_store
from dppflow.runners.serial import cuts

FORMAT, VERSION = "dppflow-cells", 1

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


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Cells:
    """What ``find_cells`` found, the strongest cell first.

    Footprints have peak 1, and activity is in the movie's units at that peak.

    Attributes
    ----------
    footprints, sparse_footprints
        Cell × y × x, built when asked for, and the same as a sparse cell × pixel matrix (C order).
    traces, spikes, fluorescence
        Cell × time: the calcium G⁻¹ s, its spikes s, and the measured signal less its baseline.
    noise, contrast
        For each cell, the deviation of its fluorescence's noise, and the number of deviations by
        which it stands out from its surroundings. Check cells below 12 by eye.
    sparse_background, background_traces
        The sources that are not cells: dendrites, and specks and patches of neuropil.
    mean_image, correlation_image
        Each pixel's mean, and its mean correlation with its neighbours.
    frame_rate, decay_frames, diameter
        As given or measured. ``frame_rate`` may be None.
    warnings
        What was warned of.
    """

    sparse_footprints: sparse.csr_array
    traces: Floats
    spikes: Floats
    fluorescence: Floats
    noise: Floats
    contrast: Floats
    sparse_background: sparse.csr_array
    background_traces: NDArray[np.float32]
    mean_image: Floats
    correlation_image: NDArray[np.float32]
    frame_rate: float | None
    decay_frames: float
    diameter: float
    warnings: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.traces)

    def __repr__(self) -> str:
        height, width = self.mean_image.shape
        return f"<Cells: {len(self)} in {self.traces.shape[1]} frames of {height} × {width}>"

    @property
    def footprints(self) -> NDArray[np.float32]:
        return _dense(self.sparse_footprints, self.mean_image.shape)

    def regions(self) -> list[dict[str, Any]]:
        """Each footprint cut at 40% of its peak, as Neurofinder lists it: pixels are [y, x]."""
        return region_files.listed(outlined(self.sparse_footprints), self.mean_image.shape)

    def to_xarray(self) -> xr.Dataset:
        """Everything, as it is stored. The footprints are lazy; time is in seconds if known."""
        variables: dict[str, Any] = {
            name: ((dim, "y", "x"), _lazy(getattr(self, field), self.mean_image.shape))
            for name, (field, dim) in _FOOTPRINTS.items()
        }
        variables |= {name: (dims, getattr(self, name)) for name, dims in _ARRAYS.items()}
        time = np.arange(self.traces.shape[1]) / (self.frame_rate or 1)
        attrs = {
            "format": FORMAT,
            "format_version": VERSION,
            "dppflow_version": __version__,
            "decay_frames": self.decay_frames,
            "diameter": self.diameter,
            "warnings": json.dumps(self.warnings),
        }
        return xr.Dataset(
            variables,
            {
                "cell": np.arange(len(self)),
                "time": ("time", time, {"units": "s" if self.frame_rate else "frame"}),
            },
            attrs | ({"frame_rate": self.frame_rate} if self.frame_rate else {}),
        )

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a Zarr store, which ``load_cells`` and ``xarray.open_zarr`` read."""
        write_store(self.to_xarray(), path, overwrite=overwrite)

    def save_regions(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write ``regions()`` as JSON."""
        region_files.write_regions(self.regions(), path, overwrite=overwrite)

    def save_report(
        self, path: str | os.PathLike[str], *, given_regions: Any = None, overwrite: bool = False
    ) -> None:
        """Write one HTML page: outlines on the correlation image, and each cell's traces.

        ``given_regions`` are drawn and matched too: Neurofinder's JSON or its list, or masks
        (region × y × x) in an array or a ``.npy`` or ``.npz`` file.
        """
        from dppflow.calcium.outputs.report import page
        from dppflow.report.page import write_page

        given = None
        if given_regions is not None:
            given = region_files.read_regions(given_regions, self.mean_image.shape)
        write_page(page(self, given), path, overwrite=overwrite)


def load_cells(path: str | os.PathLike[str]) -> Cells:
    """Read a store that ``Cells.save`` or ``dppflow calcium`` wrote."""
    stored = read_store(path, kind=FORMAT, newest=VERSION, lazy=True)
    try:
        return Cells(
            **{
                field: _sparse(stored[name].transpose(dim, "y", "x"))
                for name, (field, dim) in _FOOTPRINTS.items()
            },
            **{name: stored[name].transpose(*dims).to_numpy() for name, dims in _ARRAYS.items()},
            frame_rate=stored.attrs.get("frame_rate"),
            decay_frames=float(stored.attrs["decay_frames"]),
            diameter=float(stored.attrs["diameter"]),
            warnings=tuple(json.loads(stored.attrs["warnings"])),
        )
    except (KeyError, TypeError, ValueError) as error:
        raise DataError(
            f"{os.fspath(path)} is damaged: a part of it is missing or misshapen ({error}). Make "
            "it again."
        ) from error


def _dense(footprints: sparse.csr_array, shape: tuple[int, ...]) -> NDArray[np.float32]:
    return footprints.toarray().reshape(-1, *shape)


def _lazy(footprints: sparse.csr_array, shape: tuple[int, ...]) -> Any:
    """A thousand footprints of 512 × 512 are a gigabyte, nearly all zeros."""
    import dask
    import dask.array as da

    blocks = [
        da.from_delayed(
            dask.delayed(_dense)(footprints[rows], shape), (rows.stop - rows.start, *shape), "f4"
        )
        for rows in cuts(*footprints.shape)
    ]
    return da.concatenate(blocks) if blocks else _dense(footprints, shape)


def _sparse(footprints: xr.DataArray) -> sparse.csr_array:
    count, height, width = footprints.shape
    blocks = [
        sparse.csr_array(footprints[rows].to_numpy().reshape(-1, height * width))
        for rows in cuts(count, height * width)
    ]
    return sparse.vstack([sparse.csr_array((0, height * width), dtype="f4"), *blocks], "csr")
