"""A mask's value at each column of a space."""

from __future__ import annotations

import os
from typing import Any

import numpy as np

from dppflow.core.arrays import Indices
from dppflow.errors import DataError
from dppflow.io.images.loading import describe, load, sources_of
from dppflow.io.images.meshes import one_a_surface
from dppflow.io.options import option, require
from dppflow.io.space import Space

RESAMPLE = "Resample them to one grid, as with nilearn.image.resample_to_img."


def read_mask(mask: Any, space: Space, name: str, notes: list[str]) -> Indices:
    """The columns at which a mask is neither 0 nor NaN."""
    own = f"The mask of {name}"
    first = mask[0] if isinstance(mask, list | tuple) and mask else mask
    if isinstance(first, str | os.PathLike) or hasattr(first, "to_filename"):
        values = values_at(space, sources_of(mask, own), own)
    else:
        values = np.asarray(mask)
        shape = (len(space.voxels), 1, 1) if space.structures else space.shape
        if (*values.shape, 1, 1)[:3] != shape or values.size != len(space.voxels):
            raise DataError(
                f"{own} has the shape {values.shape}. It must be one volume of {shape}."
            )
    columns = np.flatnonzero(np.nan_to_num(values))
    if not len(columns):
        raise DataError(f"{own} is 0 everywhere. Check {option('mask')}.")
    inside = values.ravel()[columns].astype(np.float64)
    if np.ptp(inside) and not np.allclose(inside, np.rint(inside), atol=1e-3):
        notes.append(
            f"{own} holds fractions, and all its {len(columns):,} voxels other than 0 were kept. "
            "If those are probabilities, threshold it first."
        )
    return columns


def values_at(space: Space, sources: list[Any], name: str) -> np.ndarray:
    """The values of one image in the same space, or of a file for each surface. 0 where none."""
    sources = [each if str(each).endswith(".label") else load(each, name) for each in sources]
    if space.surfaces and not hasattr(sources[0], "nifti_header"):
        values = np.zeros(len(space.voxels))
        for at, source in enumerate(one_a_surface(space, sources, name)):
            here = space.structure == at
            values[here] = _sheet(source, space.surfaces[at].vertices, name)[space.within[here]]
        return values
    if len(sources) > 1:
        raise DataError(f"{name} is {len(sources)} files. Give one image.")
    image = describe(sources[0], name)
    if difference := space.difference(image.space):
        raise DataError(f"{name} is not on the grid of the images: {difference}. {RESAMPLE}")
    everywhere = np.zeros(space.starts[-1])
    everywhere[image.space.voxels] = image.single(name)
    return everywhere[space.voxels]


def _sheet(source: Any, count: int, name: str) -> np.ndarray:
    if isinstance(source, str):  # FreeSurfer's list of vertices, such as lh.cortex.label
        listed = require("nibabel.freesurfer", "nifti", name).read_label(source)
        values = np.bincount(np.atleast_1d(listed), minlength=count)
    else:
        values = describe(source, name).single(name)
    if len(values) != count:
        raise DataError(f"{name} has {len(values):,} vertices, and the surface has {count:,}.")
    return values
