"""Where each column lies in a brain image, so that results can be put back as images."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dppflow.core.arrays import Floats, Indices, Mask

# Headers hold the affine in float32, and as a quaternion in some files. That moves a voxel by far
# less than this share of its size, and any resampling by far more.
_VOXEL_TOLERANCE = 0.01

LEFT, RIGHT, CORTEX = "cortex_left", "cortex_right", "cortex"  # the last where no side is named
FORMATS = ("nifti", "mgh", "gifti", "cifti")
UNSIDED = (
    "The images do not record their orientation, as Analyze files never do. So left and right, and "
    "with them the sign of x, are a guess. Check them against a landmark, and save the images as "
    "NIfTI with an affine."
)


class Structure(NamedTuple):
    """A surface of so many ``vertices``, or with none, a part of a CIFTI file's volume."""

    name: str
    vertices: int = 0


@dataclass(frozen=True, eq=False)
class Mesh:
    """The triangles of all the surfaces of a space, with their vertices numbered through."""

    points: Floats
    faces: Indices

    @property
    def areas(self) -> Floats:
        """Each vertex has a third of each triangle that it is in."""
        a, b, c = self.points[self.faces.T]
        thirds = np.linalg.norm(np.cross(b - a, c - a), axis=1) / 6
        return np.bincount(self.faces.ravel(), np.repeat(thirds, 3), len(self.points)).astype(float)


@dataclass(frozen=True, eq=False)
class Space:
    """A grid of voxels, and for each column its voxel, as a position in the flat grid (C order).

    ``affine`` takes (i, j, k, 1) to the world's coordinates, in ``unit``. ``code`` is NIfTI's
    name for that world: 1 is the scanner's, 2 aligned to another image, 3 Talairach and 4 MNI.
    It is 0 if the file gave no orientation, so that left and right are unknown.

    With ``structures``, the positions run through the vertices of each surface, and then through
    the whole grid once for each other structure.
    """

    shape: tuple[int, ...]
    affine: Floats
    voxels: Indices
    code: int = 2
    unit: str = "mm"
    format: str = "nifti"
    structures: tuple[Structure, ...] = ()
    mesh: Mesh | None = None

    @property
    def starts(self) -> Indices:
        """The first position of each structure, and then the number of positions."""
        sizes = [each.vertices or math.prod(self.shape) for each in self.structures]
        return np.cumsum([0, *(sizes or [math.prod(self.shape)])])

    @property
    def surfaces(self) -> tuple[Structure, ...]:
        return tuple(each for each in self.structures if each.vertices)

    @property
    def has_volume(self) -> bool:
        return len(self.surfaces) < max(len(self.structures), 1)

    @property
    def on_surface(self) -> Mask:
        return self.voxels < self.starts[len(self.surfaces)]

    @property
    def structure(self) -> Indices:
        """Each column's place in ``structures``."""
        return np.searchsorted(self.starts, self.voxels, side="right") - 1

    @property
    def within(self) -> Indices:
        """Each column's vertex on its surface, or its position in the flat grid."""
        return self.voxels - self.starts[self.structure]

    @property
    def indices(self) -> Indices:
        """Columns × 3: each column's i, j and k. A vertex is i, as in FreeSurfer's files."""
        within, on_surface = self.within, self.on_surface
        indices = np.column_stack(np.unravel_index(np.where(on_surface, 0, within), self.shape))
        indices[on_surface, 0] = within[on_surface]
        return indices

    @property
    def coordinates(self) -> Floats:
        """Columns × 3: each column's x, y and z in the world. A vertex has none without a mesh."""
        places = self.indices @ self.affine[:3, :3].T + self.affine[:3, 3]
        vertices = self.voxels[self.on_surface]
        places[self.on_surface] = np.nan if self.mesh is None else self.mesh.points[vertices]
        return places

    def take(self, columns: Indices | Mask) -> Space:
        """Select columns by position."""
        return replace(self, voxels=self.voxels[columns])

    def volumes(self, values: Floats) -> np.ndarray:
        """Columns × r values as i × j × k × r, with 0 outside the mask."""
        flat = np.zeros((math.prod(self.shape), *values.shape[1:]), np.float32)
        inside = ~self.on_surface if self.structures else slice(None)
        flat[self.within[inside]] = values[inside]
        return flat.reshape(*self.shape, *values.shape[1:])

    def sheets(self, values: Floats) -> list[np.ndarray]:
        """Columns × r values as vertices × r for each surface, with 0 outside the mask."""
        starts = self.starts[: len(self.surfaces) + 1]
        flat = np.zeros((starts[-1], *values.shape[1:]), np.float32)
        flat[self.voxels[self.on_surface]] = values[self.on_surface]
        return np.split(flat, starts[1:])[:-1]

    def difference(self, other: Space) -> str | None:
        """How another's grid differs from this one, as words for a message. None if it does not."""
        if (
            self.shape == other.shape == (self.starts[-1], 1, 1)
            and not (self.structures and other.structures)
            and self.structures != other.structures
        ):
            return None  # releases before 0.3 stored a FreeSurfer surface as such a volume
        if self.structures or other.structures:
            alike = len(self.structures) == len(other.structures) and all(
                a.vertices == b.vertices and (a.name == b.name or CORTEX in (a.name, b.name))
                for a, b in zip(self.structures, other.structures, strict=False)
            )
            if not alike:
                return f"it has {other._in_words()}, not {self._in_words()}"
            if not self.has_volume:
                return None
        if tuple(self.shape) != tuple(other.shape):
            theirs, ours = (" × ".join(map(str, each.shape)) for each in (other, self))
            return f"it has {theirs} voxels, not {ours}"
        corners = np.array([(*corner, 1) for corner in np.ndindex(2, 2, 2)]) * (*self.shape, 1)
        apart = np.linalg.norm(corners @ (self.affine - other.affine)[:3].T, axis=1).max()
        if apart <= _VOXEL_TOLERANCE * np.linalg.norm(self.affine[:3, :3], axis=0).min():
            return None
        return f"its affine puts the same voxel up to {apart:.3g} {self.unit} away"

    def _in_words(self) -> str:
        parts = [f"{each.vertices:,} vertices of {each.name}" for each in self.surfaces]
        if others := len(self.structures) - len(parts):
            parts.append(f"{others} structures of voxels")
        return " and ".join(parts) or "a volume"

    def layout(self) -> dict[str, Any]:
        """All but the arrays, for JSON."""
        layout = {"shape": list(map(int, self.shape)), "code": int(self.code), "unit": self.unit}
        structures = [[name, int(vertices)] for name, vertices in self.structures]
        return layout | {"format": self.format, "structures": structures}

    @classmethod
    def restore(
        cls, layout: Mapping[str, Any], affine: Floats, voxels: Indices, mesh: Mesh | None = None
    ) -> Space:
        """The space of a stored ``layout``. A ValueError names the part that does not fit."""
        shape = tuple(int(size) for size in layout["shape"])
        parts = tuple(Structure(str(a), int(b)) for a, b in layout.get("structures", ()))
        kind = str(layout.get("format", "nifti"))
        space = cls(
            shape, affine, voxels, int(layout["code"]), str(layout["unit"]), kind, parts, mesh
        )
        if kind not in FORMATS or parts[: len(space.surfaces)] != space.surfaces:
            raise ValueError("space has an unknown format, or its structures are out of order")
        if (
            len(shape) != 3
            or min(shape) < 1
            or not 0 <= voxels.min() <= voxels.max() < space.starts[-1]
        ):
            raise ValueError("voxel points outside its image")
        if affine.shape != (4, 4) or not np.isfinite(affine).all():
            raise ValueError("affine is not 4 × 4 finite numbers")
        if mesh is not None:
            count = space.starts[len(space.surfaces)]
            outside = (mesh.faces < 0) | (mesh.faces >= count)
            if mesh.points.shape != (count, 3) or mesh.faces.shape[1] != 3 or outside.any():
                raise ValueError("mesh does not fit its surfaces")
        return space
