"""Any of nibabel's images as a ``Space`` and its maps: NIfTI, Analyze, MGH, GIFTI and CIFTI."""

from __future__ import annotations

import gzip
import math
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dppflow.core.arrays import Indices
from dppflow.errors import DataError
from dppflow.io.filesets import locations_of
from dppflow.io.lazy import check_shape
from dppflow.io.options import check_local, require
from dppflow.io.space import CORTEX, LEFT, RIGHT, Space, Structure

# As FreeSurfer, BIDS, the HCP and nilearn write a hemisphere in a file's name.
HEMISPHERE = re.compile(
    r"(?<![A-Za-z0-9])(?:(lh|hemi-L|left|(?<=\.)L(?=\.)|^L(?=\.))"
    r"|(rh|hemi-R|right|(?<=\.)R(?=\.)|^R(?=\.)))(?![A-Za-z0-9])"
)
_ICOSAHEDRA = {10 * 4**order + 2 for order in range(3, 8)}  # the vertices of fsaverage3 to 7
POINTS, TRIANGLES, _NODE_INDEX = 1008, 1009, 2002  # intents of GIFTI's arrays


@dataclass(frozen=True)
class Image:
    """``count`` maps, each flat in the file's own order. ``names`` are theirs, if they have any."""

    source: Any
    space: Space
    count: int
    dtype: np.dtype
    names: tuple[str, ...] = ()

    @property
    def stored_order(self) -> Indices:
        """Where in a flat map each column of the space is."""
        if self.space.structures:
            return np.arange(len(self.space.voxels))
        return np.arange(len(self.space.voxels)).reshape(self.space.shape, order="F").ravel()

    def maps(self) -> Iterator[np.ndarray]:
        if self.space.format == "gifti":
            for each in _data_arrays(self.source):
                yield from each.data.reshape(len(each.data), -1).T
        elif self.space.format == "cifti":
            yield from np.asarray(self.source.dataobj)
        else:
            yield from _volumes(self.source)

    def single(self, name: str) -> np.ndarray:
        """The values at the space's columns of an image that must have one map."""
        if self.count != 1:
            raise DataError(f"{name} has {self.count:,} maps. It must be one volume or surface.")
        return list(self.maps())[0][self.stored_order]  # noqa: RUF015 (the checksum is at the end)


def sources_of(given: Any, name: str) -> list[Any]:
    """The files that a path, pattern or list names, all of which exist, or the objects given."""
    locations = locations_of(given, name)
    for location in locations or ():
        check_local(location, name)
        if not os.path.exists(location):  # noqa: PTH110
            raise DataError(f"{name} does not exist: there is nothing at {location}.")
    return list(locations or (given if isinstance(given, list | tuple) else [given]))


def load(source: Any, name: str) -> Any:
    """nibabel's image at a location. Anything else is returned as it is."""
    if not isinstance(source, str):
        return source
    check_local(source, name)
    image = require("nibabel", "nifti", name).load(source)
    if not image.get_filename():  # as of GIFTI
        image.set_filename(source)
    return image


def describe(source: Any, name: str) -> Image:
    """``source`` is a location or one of nibabel's images."""
    image = load(source, name)
    if hasattr(image, "darrays"):
        found = _gifti(image, name)
    elif hasattr(image, "nifti_header"):
        found = _cifti(image, name)
    else:
        found = _volume(image, name)
    if found.dtype.kind not in "biuf":
        raise DataError(f"{name} holds {found.dtype} values, not real numbers.")
    return found


def hemisphere(source: Any) -> str:
    """The surface that a file says it is of, in its metadata or else in its name."""
    for holder in (source, *getattr(source, "darrays", ())[:1]):
        if stated := getattr(holder, "meta", {}).get("AnatomicalStructurePrimary"):
            return re.sub(r"(?<=[a-z])(?=[A-Z])", "_", stated).lower()
    path = source if isinstance(source, str) else getattr(source, "get_filename", str)() or ""
    found = HEMISPHERE.findall(os.path.basename(path))  # noqa: PTH119
    marks = [each for each in found if "".join(each) not in ("left", "right")]  # as rh.left_hand
    sides = {LEFT if left else RIGHT for left, _ in marks or found}
    return sides.pop() if len(sides) == 1 else CORTEX


def surface(count: int, structure: str, kind: str) -> Space:
    """The space of all the vertices of one surface."""
    parts = (Structure(structure, count),)
    return Space((count, 1, 1), np.eye(4), np.arange(count), format=kind, structures=parts)


def _volume(image: Any, name: str) -> Image:
    if getattr(image, "affine", None) is None:
        raise DataError(f"{name} is an image without an affine. Give it one, as numpy.eye(4).")
    check_shape(image.shape, np.dtype(np.float32), name)
    if sum(length > 1 for length in image.shape[3:]) > 1:
        raise DataError(
            f"{name} has the shape {' × '.join(map(str, image.shape))}: several values a voxel "
            "and a sample. Save one of them as a 4-D image."
        )
    shape, header = (*map(int, image.shape[:3]), 1, 1)[:3], image.header
    size, kind = math.prod(shape), "mgh" if type(image).__name__ == "MGHImage" else "nifti"
    space = Space(shape, np.array(image.affine, np.float64), np.arange(size), format=kind)
    if shape[1] == 1 and (size in _ICOSAHEDRA or (kind == "mgh" and shape[2] == 1)):
        space = replace(surface(size, hemisphere(image), kind), affine=space.affine)
    elif hasattr(header, "get_xyzt_units"):
        code = int(header["sform_code"]) or int(header["qform_code"])
        space = replace(space, code=code, unit=header.get_xyzt_units()[0].replace("unknown", "mm"))
    elif "Analyze" in type(image).__name__ and not _has_matrix(image):
        space = replace(space, code=0)
    scaled = getattr(image.dataobj, "slope", 1) != 1 or getattr(image.dataobj, "inter", 0)
    dtype = np.result_type(np.float64, image.get_data_dtype()) if scaled else image.get_data_dtype()
    return Image(image, space, math.prod(map(int, image.shape[3:])), dtype)


def _has_matrix(image: Any) -> bool:
    """Analyze has no orientation, unless it was made in memory or SPM's .mat is beside it."""
    beside = getattr(image.file_map.get("mat"), "filename", None)
    return not image.get_filename() or bool(beside and os.path.exists(beside))  # noqa: PTH110


def _volumes(image: Any) -> Iterator[np.ndarray]:
    """A compressed file is opened once, and read to its end, where gzip checks its CRC."""
    proxy, path = image.dataobj, getattr(image.dataobj, "file_like", None)
    places = [(..., *place) for place in np.ndindex(*map(int, image.shape[3:]))]
    if not (isinstance(path, str) and path.lower().endswith((".gz", ".mgz"))):
        yield from (np.asarray(proxy[place]).ravel(order="F") for place in places)
        return
    with gzip.open(path) as file:
        layout = (proxy.shape, proxy.dtype, proxy.offset, proxy.slope, proxy.inter)
        proxy = type(proxy)(file, layout, mmap=False)
        yield from (np.asarray(proxy[place]).ravel(order="F") for place in places)
        while file.read(1 << 20):
            pass


def _data_arrays(image: Any) -> list[Any]:
    return [each for each in image.darrays if each.intent not in (POINTS, TRIANGLES)]


def _gifti(image: Any, name: str) -> Image:
    arrays = _data_arrays(image)
    if not arrays:
        raise DataError(f"{name} has no values at its vertices. If it is a mesh, give it as one.")
    if any(each.intent == _NODE_INDEX for each in arrays):
        raise DataError(f"{name} lists only some vertices. Save it with a value at every vertex.")
    if len(sizes := {len(each.data) for each in arrays}) > 1:
        raise DataError(f"The maps of {name} have from {min(sizes):,} to {max(sizes):,} vertices.")
    space = surface(sizes.pop(), hemisphere(image), "gifti")
    count = sum(math.prod(each.data.shape[1:]) for each in arrays)
    dtype = np.result_type(*{each.data.dtype for each in arrays})
    return Image(image, space, count, dtype, tuple(each.meta.get("Name", "") for each in arrays))


def _cifti(image: Any, name: str) -> Image:
    maps, models = image.header.get_axis(0), image.header.get_axis(image.ndim - 1)
    if image.ndim != 2 or not hasattr(models, "vertex") or hasattr(maps, "nvertices"):
        raise DataError(
            f"{name} is a CIFTI file of parcels or of connections. Only dense maps are read, as "
            "in .dscalar.nii and .dtseries.nii. Pass its get_fdata(), with a row a sample."
        )
    found = list(dict.fromkeys(models.name))
    found.sort(key=lambda each: each not in models.nvertices)
    parts = tuple(
        Structure(each.removeprefix("CIFTI_STRUCTURE_").lower(), models.nvertices.get(each, 0))
        for each in map(str, found)
    )
    shape = tuple(map(int, models.volume_shape or (1, 1, 1)))
    affine = np.eye(4) if models.affine is None else np.array(models.affine, np.float64)
    space = Space(shape, affine, np.arange(0), format="cifti", structures=parts)
    voxels = np.where(models.surface_mask, models.vertex, 0)
    voxels[models.volume_mask] = np.ravel_multi_index(models.voxel[models.volume_mask].T, shape)
    for each, start in zip(found, space.starts, strict=False):
        voxels[models.name == each] += start
    names = tuple(map(str, getattr(maps, "name", ())))
    dtype = image.dataobj[:1, :1].dtype
    return Image(image, replace(space, voxels=voxels), len(maps), dtype, names)
