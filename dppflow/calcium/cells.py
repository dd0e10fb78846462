"""The cells of a movie, and the ways to save them."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dppflow.calcium.outputs import nwb, store, suite2p
from dppflow.calcium.outputs import regions as region_files
from dppflow.calcium.record import Record
from dppflow.calcium.scoring import outlined
from dppflow.io.stores.sealed import write_store


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Cells(Record):
    """What ``find_cells`` found, the strongest cell first.

    Footprints have peak 1, and activity is in the movie's units at that peak.

    Attributes
    ----------
    footprints, sparse_footprints
        Cell × y × x, built when asked for, and the same as a sparse cell × pixel matrix (C order).
    traces, spikes, fluorescence
        Cell × time: the calcium G⁻¹ s, its spikes s, and the measured signal less its baseline.
    raw, neuropil
        Cell × time: the registered movie's mean within a cell's outline, weighted by its
        footprint, and its mean over the nearest pixels that belong to no cell.
    baseline, dff
        Cell × time: F₀, the level of ``raw`` at rest, and ΔF/F₀, with ΔF free of neighbours and
        neuropil.
    shifts, bad_frames
        Time × (y, x): the pixels by which the tissue had moved. And for each frame, whether it was
        left out; all traces are interpolated there. These two and the four above are None in
        cells that dppflow 0.1.0 found.
    registered
        Whether motion was measured. It cannot be if single frames show too little of the tissue.
    noise, contrast
        For each cell, the standard deviation of its fluorescence's noise, and the number of
        standard deviations by which it stands out. Check cells below 12 by eye.
    sparse_background, background_traces
        The sources that are not cells: dendrites, and specks and patches of neuropil.
    mean_image, correlation_image
        Each pixel's mean, and its mean correlation with its neighbours.
    frame_rate, decay_frames, diameter
        As given or measured. ``frame_rate`` may be None.
    plane, channel
        Those that were read, counted from 1.
    warnings
        What was warned of.
    """

    def __repr__(self) -> str:
        height, width = self.mean_image.shape
        return f"<Cells: {len(self)} in {self.traces.shape[1]} frames of {height} × {width}>"

    @property
    def footprints(self) -> NDArray[np.float32]:
        return store.dense(self.sparse_footprints, self.mean_image.shape)

    def regions(self) -> list[dict[str, Any]]:
        """Each footprint cut at 40% of its peak, as Neurofinder lists it: pixels are [y, x]."""
        return region_files.listed(outlined(self.sparse_footprints), self.mean_image.shape)

    def to_xarray(self) -> xr.Dataset:
        """Everything, as it is stored. The footprints are lazy; time is in seconds if known."""
        return store.to_dataset(self)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a Zarr store, which ``load_cells`` and ``xarray.open_zarr`` read."""
        write_store(self.to_xarray(), path, overwrite=overwrite)

    def save_regions(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write ``regions()`` as JSON."""
        region_files.write_regions(self.regions(), path, overwrite=overwrite)

    def save_report(
        self, path: str | os.PathLike[str], *, given_regions: Any = None, overwrite: bool = False
    ) -> None:
        """Write one HTML page: outlines on the field of view, motion, and each cell's traces.

        ``given_regions`` are drawn and matched too: Neurofinder's JSON or its list, or masks
        (region × y × x) in an array or a ``.npy`` or ``.npz`` file.
        """
        from dppflow.calcium.outputs.report import page
        from dppflow.report.page import write_page

        given = None
        if given_regions is not None:
            given = region_files.read_regions(given_regions, self.mean_image.shape)
        write_page(page(self, given), path, overwrite=overwrite)

    def save_suite2p(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write ``folder/plane0``, whose ``stat.npy`` suite2p's viewer opens.

        Plane 2 goes to ``plane1``, and so on. ``overwrite`` discards any curation.
        """
        suite2p.write_folder(self, folder, overwrite=overwrite)

    def save_nwb(
        self,
        path: str | os.PathLike[str],
        *,
        metadata: Mapping[str, Any] | str | os.PathLike[str] | None = None,
        overwrite: bool = False,
    ) -> None:
        """Write a Neurodata Without Borders file. It needs the extra ``nwb``, and a frame rate.

        ``metadata``, a mapping or a JSON file, says what a movie does not: ``session_start_time``,
        ``session_description``, ``identifier``, ``session_id``, ``experimenter``, ``lab``,
        ``institution``, ``experiment_description``, ``keywords``, ``device``, ``indicator``,
        ``location``, ``excitation_lambda``, ``emission_lambda``, and ``subject`` (a mapping for
        pynwb's ``Subject``).
        """
        nwb.write_file(self, path, nwb.read_session(metadata), overwrite=overwrite)


def load_cells(path: str | os.PathLike[str]) -> Cells:
    """Read a store that ``Cells.save`` or ``dppflow calcium`` wrote."""
    return Cells(**store.read_fields(path))
