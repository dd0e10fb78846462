"""A plane's folder as suite2p writes it, for curation in its viewer.

``stat.npy`` and ``ops.npy`` are pickles. They are written here, and never read.
"""

import io
import os
import pickle
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage, stats

from dppflow._version import __version__
from dppflow.calcium.record import Record, needed
from dppflow.calcium.traces.fluorescence import cell_weights
from dppflow.errors import DataError
from dppflow.io.atomic import atomic_output, check_output
from dppflow.io.options import filesystem, locate

_MARKER = "dppflow.txt"
_FILES = (_MARKER, "ops.npy", "F.npy", "Fneu.npy", "spks.npy", "iscell.npy", "stat.npy")
_BY_THE_VIEWER = "redcell.npy"  # a row a cell, so it would not fit new cells


def check_folder(folder: str | os.PathLike[str], plane: int, *, overwrite: bool) -> str:
    """The plane's own folder, if it can be written. suite2p's results are never overwritten."""
    place = f"{os.fspath(folder).rstrip('/')}/plane{plane - 1}"
    system, inner = filesystem(locate(place))
    system.invalidate_cache()
    taken = any(system.exists(f"{inner}/{file}") for file in _FILES)
    if taken and not system.exists(f"{inner}/{_MARKER}"):
        raise DataError(
            f"{place} holds results that dppflow did not write, and is never overwritten. Name "
            "another folder."
        )
    for file in reversed(_FILES):
        check_output(f"{place}/{file}", overwrite=overwrite)
    return place


def write_folder(cells: Record, folder: str | os.PathLike[str], *, overwrite: bool) -> None:
    """No file is put in place until all have been written."""
    raw, neuropil, shifts, bad = needed(
        cells, "raw", "neuropil", "shifts", "bad_frames", by="A suite2p folder"
    )
    place = check_folder(folder, cells.plane, overwrite=overwrite)
    arrays: dict[str, np.ndarray] = {
        "F.npy": raw.astype(np.float32),
        "Fneu.npy": neuropil.astype(np.float32),
        "spks.npy": cells.spikes.astype(np.float32),
        "iscell.npy": np.ones((len(cells), 2)),
        "stat.npy": np.array(_regions(cells), object),
        "ops.npy": np.array(_settings(cells, shifts, bad, locate(place)), object),
    }
    with ExitStack() as stack:
        staged = {
            file: Path(stack.enter_context(atomic_output(f"{place}/{file}", overwrite=overwrite)))
            for file in reversed(_FILES)
        }
        staged[_MARKER].write_text(f"Written by dppflow {__version__}.\n")
        for file, array in arrays.items():
            _save(staged[file], array)
    system, stale = filesystem(locate(f"{place}/{_BY_THE_VIEWER}"))
    if system.exists(stale):
        system.rm(stale)


def _regions(cells: Record) -> list[dict[str, Any]]:
    weights = cell_weights(cells.sparse_footprints)
    claims = (weights > 0).sum(axis=0)
    sizes = np.diff(weights.indptr)
    regions = []
    for cell, size in enumerate(sizes.tolist()):
        row = weights[[cell]]
        points = np.array(np.unravel_index(row.indices, cells.mean_image.shape), np.int32)
        centre = np.median(points, axis=1)
        distances = np.hypot(*(points - centre[:, None]))
        short, long = 2 * np.sqrt(np.linalg.eigvalsh(np.cov(points, ddof=0)) + 1 / 12)
        trace = cells.fluorescence[cell]
        regions.append(
            {
                "ypix": points[0],
                "xpix": points[1],
                "lam": row.data.astype(np.float32),
                "overlap": claims[row.indices] > 1,
                "soma_crop": np.ones(size, bool),
                "med": points[:, np.argmin(distances)].tolist(),
                "npix": size,
                "npix_soma": size,
                "npix_norm": float(size / np.median(sizes)),
                "radius": float(long),
                "aspect_ratio": float(2 * long / (long + short)),
                # The pixels' mean distance from the centre, over that in a disc of their area.
                "compact": float(max(distances.mean() / (2 / 3 * np.sqrt(size / np.pi)), 1)),
                "footprint": 1.0,
                "skew": float(stats.skew(trace)),
                "std": float(trace.std()),
                "contrast": float(cells.contrast[cell]),
                "iplane": cells.plane - 1,
            }
        )
    return regions


def _settings(cells: Record, shifts: np.ndarray, bad: np.ndarray, place: str) -> dict[str, Any]:
    height, width = cells.mean_image.shape
    mean = np.nan_to_num(cells.mean_image, nan=np.nanmedian(cells.mean_image)).astype(np.float32)
    fine = mean - ndimage.gaussian_filter(mean, cells.diameter)
    rate = cells.frame_rate or 1.0
    return {
        "Ly": height,
        "Lx": width,
        "yrange": [0, height],
        "xrange": [0, width],
        "nframes": len(bad),
        "nplanes": 1,
        "nchannels": 1,
        "functional_chan": 1,
        "fs": rate,
        "tau": cells.decay_frames / rate,
        "diameter": max(round(cells.diameter), 1),
        "aspect": 1.0,
        "neucoeff": 0.7,
        "meanImg": mean,
        "refImg": mean,
        "meanImgE": np.clip(0.5 + fine / (6 * fine.std() or 1), 0, 1),
        "Vcorr": cells.correlation_image,
        "yoff": shifts[:, 0].copy(),
        "xoff": shifts[:, 1].copy(),
        "badframes": bad,
        "save_path": place,
        "save_path0": str(Path(place).parents[1]),
        "dppflow_version": __version__,
    }


class _Portable(pickle.Pickler):
    """NumPy 2 pickles arrays by a private name that suite2p's NumPy 1 may not have."""

    def reducer_override(self, value: Any) -> Any:
        if type(value) is np.ndarray:
            return np.ndarray, ((0,), "b"), value.__reduce__()[2]
        return NotImplemented


def _save(path: Path, array: np.ndarray) -> None:
    if not array.dtype.hasobject:
        np.save(path, array)
        return
    content = io.BytesIO()
    np.lib.format.write_array_header_1_0(content, np.lib.format.header_data_from_array_1_0(array))
    _Portable(content, protocol=3).dump(array)
    path.write_bytes(content.getvalue())
