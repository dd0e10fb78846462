"""Where each column lies in a brain image, so that results can be put back as volumes."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from dppflow.core.arrays import Floats, Indices

# Headers hold the affine in float32, and as a quaternion in some files. That moves a voxel by far
# less than this share of its size, and any resampling by far more.
_VOXEL_TOLERANCE = 0.01


@dataclass(frozen=True, eq=False)
class Space:
    """A grid of voxels, and for each column its voxel, as a position in the flat grid (C order).

    ``affine`` takes (i, j, k, 1) to the world's coordinates, in ``unit``. ``code`` is NIfTI's
    name for that world: 1 is the scanner's, 2 aligned to another image, 3 Talairach and 4 MNI.
    """

    shape: tuple[int, ...]
    affine: Floats
    voxels: Indices
    code: int = 2
    unit: str = "mm"

    @property
    def indices(self) -> Indices:
        """Columns × 3: each column's i, j and k."""
        return np.column_stack(np.unravel_index(self.voxels, self.shape))

    @property
    def coordinates(self) -> Floats:
        """Columns × 3: each column's x, y and z in the world."""
        return self.indices @ self.affine[:3, :3].T + self.affine[:3, 3]

    def take(self, columns: Indices) -> Space:
        """Select columns by position."""
        return replace(self, voxels=self.voxels[columns])

    def volumes(self, values: Floats) -> np.ndarray:
        """Columns × r values as i × j × k × r, with 0 outside the mask."""
        flat = np.zeros((math.prod(self.shape), *values.shape[1:]), np.float32)
        flat[self.voxels] = values
        return flat.reshape(*self.shape, *values.shape[1:])

    def difference(self, other: Space) -> str | None:
        """How another's grid differs from this one, as words for a message. None if it does not."""
        if tuple(self.shape) != tuple(other.shape):
            theirs, ours = (" × ".join(map(str, each.shape)) for each in (other, self))
            return f"it has {theirs} voxels, not {ours}"
        corners = np.array([(*corner, 1) for corner in np.ndindex(2, 2, 2)]) * (*self.shape, 1)
        apart = np.linalg.norm(corners @ (self.affine - other.affine)[:3].T, axis=1).max()
        if apart <= _VOXEL_TOLERANCE * np.linalg.norm(self.affine[:3, :3], axis=0).min():
            return None
        return f"its affine puts the same voxel up to {apart:.3g} {self.unit} away"
