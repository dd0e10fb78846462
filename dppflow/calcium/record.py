"""What is known of a movie's cells. The outputs are written from this."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dppflow.core.arrays import Floats, Mask
from dppflow.errors import DataError


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Record:
    """The fields of ``Cells``, which describes them."""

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
    # Stores and pickles of 0.1.0 lack the rest, and take these defaults.
    raw: Floats | None = None
    neuropil: Floats | None = None
    baseline: Floats | None = None
    dff: Floats | None = None
    shifts: Floats | None = None
    bad_frames: Mask | None = None
    registered: bool = False
    plane: int = 1
    channel: int = 1

    def __len__(self) -> int:
        return len(self.traces)


def largest_shift(record: Record) -> float:
    """In pixels; 0 for a movie that was still, or was not registered."""
    return 0.0 if record.shifts is None else float(np.hypot(*record.shifts.T).max())


def needed(record: Record, *names: str, by: str) -> list[np.ndarray]:
    """Arrays that the cells of 0.1.0 lack."""
    arrays = [getattr(record, name) for name in names]
    if any(array is None for array in arrays):
        raise DataError(
            f"{by} needs raw and neuropil traces, which dppflow 0.1.0 did not store. Run "
            "find_cells on the movie again."
        )
    return arrays
