"""The triangles under a surface's values, from GIFTI's or FreeSurfer's files."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dppflow.errors import DataError
from dppflow.io.images.loading import POINTS, TRIANGLES, hemisphere, load, sources_of
from dppflow.io.options import option, require
from dppflow.io.space import CORTEX, Mesh, Space


def with_mesh(space: Space | None, given: Any, name: str) -> Space:
    """``given`` has a mesh for each surface: a file, a GIFTI image, or points and triangles."""
    if space is None or not space.surfaces:
        raise DataError(f"{name} has no surface, so {option('mesh')} does not apply to it.")
    own = f"The mesh of {name}"
    arrays = isinstance(given, list | tuple) and all(isinstance(a, np.ndarray) for a in given)
    sources = [given] if arrays else sources_of(given, own)
    sources = [load(s, own) if str(s).lower().endswith((".gii", ".gii.gz")) else s for s in sources]
    points, faces = [], []
    for part, start, source in zip(
        space.surfaces, space.starts, one_a_surface(space, sources, own), strict=False
    ):
        places, triangles = (np.asarray(each) for each in _geometry(source, own))
        if places.shape != (part.vertices, 3):
            raise DataError(
                f"{own} has {len(places):,} vertices, and the values are on {part.vertices:,}. "
                "Give the mesh that they were resampled to."
            )
        whole = triangles.dtype.kind in "iu" and triangles.shape[1:] == (3,) and len(triangles)
        if not whole or triangles.min() < 0 or triangles.max() >= part.vertices:
            raise DataError(f"{own} has triangles that are not three of its vertices, from 0.")
        points.append(places.astype(np.float64))
        faces.append(triangles.astype(np.intp) + start)
    return replace(space, mesh=Mesh(np.vstack(points), np.vstack(faces)))


def one_a_surface(space: Space, sources: Sequence[Any], name: str) -> list[Any]:
    """Files in the order of the surfaces: by the sides that they name, or else as given."""
    wanted, sides = [each.name for each in space.surfaces], [hemisphere(each) for each in sources]
    if all(sides.count(each) == 1 for each in wanted):
        return [sources[sides.index(each)] for each in wanted]
    if len(sides) != len(wanted) or any(
        a != b and CORTEX not in (a, b) for a, b in zip(sides, wanted, strict=True)
    ):
        raise DataError(
            f"{name} is of {' and '.join(sides)}, and the values are on {' and '.join(wanted)}. "
            "Give one for each surface."
        )
    return list(sources)


def _geometry(source: Any, name: str) -> tuple[Any, Any]:
    if isinstance(source, str):
        return require("nibabel.freesurfer", "nifti", name).read_geometry(source)
    if hasattr(source, "faces"):  # nilearn's
        return source.coordinates, source.faces
    if not hasattr(source, "darrays"):
        points, faces = source
        return points, faces
    found = {each.intent: each.data for each in source.darrays}
    if POINTS not in found or TRIANGLES not in found:
        raise DataError(
            f"{name} has no triangles. Give a surface, such as a .surf.gii or lh.white."
        )
    return found[POINTS], found[TRIANGLES]
