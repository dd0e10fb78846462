"""Brain images as samples: a file with a map a sample, or a file a sample, and a mask."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dppflow.core.arrays import Indices
from dppflow.errors import DataError
from dppflow.io.images.loading import HEMISPHERE, Image, describe
from dppflow.io.images.overlays import RESAMPLE, read_mask
from dppflow.io.lazy import BLOCK_CELLS, Stored, blocked_array
from dppflow.io.options import Options, version_of
from dppflow.io.samples import FILE, file_ids
from dppflow.io.space import LEFT, RIGHT, UNSIDED, Space
from dppflow.io.spool import check_room, spooled
from dppflow.io.table import Cube

DIMS = ("i", "j", "k")
_NUMBERED = re.compile(r"(#|map|col(umn)?|vol(ume)?|frame)?[ _#]*\d*", re.IGNORECASE)


def read_nifti(location: str, name: str, options: Options) -> Cube:
    return from_images([location], name, options)


def from_images(sources: Sequence[Any], name: str, options: Options) -> Cube:
    """``sources`` are locations or nibabel's images. Their maps are the samples."""
    sides = _hemispheres([describe(source, name) for source in sources], name)
    for images in sides:
        _check_alike(images, name)
    first, space = sides[0], _joined([images[0].space for images in sides])
    if len(first) == 1 and first[0].count == 1 and len(getattr(first[0].source, "shape", ())) < 4:
        raise DataError(
            f"{name} is a single volume or surface. Give a file with a map a sample, such as a 4-D "
            "image, or a list or pattern of files."
        )
    notes = [] if all(image.space.code for image in first) else [UNSIDED]
    columns = np.arange(len(space.voxels))
    if options.mask is not None:
        columns = read_mask(options.mask, space, name, notes)
    space = replace(space.take(columns), code=0 if UNSIDED in notes else space.code)
    from_files = all(isinstance(source, str) for source in sources)
    values = _values(sides, from_files, columns, name, options)
    samples = _samples(first, from_files)
    gridded = space.format in ("nifti", "mgh") and len(sides) == 1
    if gridded and options.mask is None:
        values, dims = values.reshape(len(values), *space.shape), ("sample", *DIMS)
        labels = (samples, None, None, None)
        return Cube(values, labels, dims, sample_axis=0, notes=tuple(notes), space=space)
    if gridded:
        names = [f"i{i}_j{j}_k{k}" for i, j, k in space.indices.tolist()]
    else:
        places = zip(space.structure.tolist(), space.within.tolist(), strict=True)
        names = [f"{space.structures[part].name}_{at}" for part, at in places]
    labelled = (samples, pd.Index(names, name="voxel"))
    return Cube(
        values, labelled, ("sample", "voxel"), sample_axis=0, notes=tuple(notes), space=space
    )


def _hemispheres(images: list[Image], name: str) -> list[list[Image]]:
    """The files of the left surface and those of the right, if there are both. Else all as one."""
    named = [[each.name for each in image.space.structures] for image in images]
    left, right = (
        [image for image, own in zip(images, named, strict=True) if own == [side]]
        for side in (LEFT, RIGHT)
    )
    if not (left and right):
        return [images]

    def stem(image: Image) -> tuple[str, int]:
        folder, last = os.path.split(image.source.get_filename() or "")
        return f"{folder}/{HEMISPHERE.sub('', last)}", image.count

    if len(left) == len(right) == len(images) / 2:
        if len(left) == 1 and left[0].count == right[0].count:
            return [left, right]
        if sorted(map(stem, left)) == sorted(map(stem, right)):
            places: dict[tuple[str, int], list[Image]] = {}
            for image in right:
                places.setdefault(stem(image), []).append(image)
            return [left, [places[stem(image)].pop(0) for image in left]]
    raise DataError(
        f"{name} has {len(left):,} files of the left hemisphere and {len(right):,} of the right, "
        "which do not pair up. Give both for every sample, named alike but for the side."
    )


def _joined(spaces: list[Space]) -> Space:
    if len(spaces) == 1:
        return spaces[0]
    left, right = spaces
    voxels = np.r_[left.voxels, right.voxels + left.starts[-1]]
    return replace(left, voxels=voxels, structures=left.structures + right.structures)


def _check_alike(images: list[Image], name: str) -> None:
    space = images[0].space
    names = [each.source.get_filename() or f"image {at}" for at, each in enumerate(images, 1)]
    for image, own in zip(images, names, strict=True):
        difference = space.difference(image.space)
        if not difference and not np.array_equal(space.voxels, image.space.voxels):
            difference = "it has other vertices or voxels"
        if difference:
            raise DataError(
                f"The images of {name} are not on one grid: {own} differs from {names[0]}, as "
                f"{difference}. {RESAMPLE}"
            )


def _samples(images: list[Image], from_files: bool) -> pd.Index | None:
    """The names of the files, or of one file's maps unless those only number them."""
    if len(images) > 1:
        single = from_files and all(image.count == 1 for image in images)
        return file_ids([image.source.get_filename() for image in images]) if single else None
    names = images[0].names
    if len(set(names)) != images[0].count:
        return None
    counts = [re.sub(r"\D", "", each) for each in names]
    counting = any(counts == [str(at + one) for at in range(len(names))] for one in (0, 1))
    return None if counting and all(map(_NUMBERED.fullmatch, names)) else pd.Index(names, name=FILE)


def _values(
    sides: list[list[Image]], from_files: bool, columns: Indices, name: str, options: Options
) -> Any:
    """Large files that can be mapped are lazy. Any other is read once, a map at a time."""
    images, space = sides[0], sides[0][0].space
    shape = (sum(image.count for image in images), len(columns))
    dtype = np.result_type(np.float32, *{image.dtype for side in sides for image in side})
    order = images[0].stored_order[columns] if len(sides) == 1 else columns
    paths = [image.source.get_filename() for image in images]
    mappable = (
        from_files and not space.structures and all(p.lower().endswith(".nii") for p in paths)
    )
    if mappable and math.prod(shape) > BLOCK_CELLS:
        files = tuple(
            _Mapped.of(each.source, path) for each, path in zip(images, paths, strict=True)
        )
        stored = Stored(_Voxels(files, order.astype(np.uint32)), shape, dtype, paths[0])
        plane = 1 if options.mask is not None else math.prod(space.shape[1:])
        blocks = (shape[0], max(BLOCK_CELLS // shape[0] // plane, 1) * plane)
        return blocked_array(stored, blocks, ([version_of(each) for each in paths], paths, order))
    streams = [(row for image in side for row in image.maps()) for side in sides]
    rows = (np.concatenate(parts)[order] for parts in zip(*streams, strict=True))
    if options.scratch is not None:
        return spooled(rows, shape[1], name, options.scratch, narrow=False)[0]
    check_room(math.prod(shape) * dtype.itemsize, name)
    values = np.empty(shape, dtype)
    for at, row in enumerate(rows):
        values[at] = row
    return values


@dataclass(frozen=True)
class _Mapped:
    """Where nibabel says that a file's values are. Parsing a header a block would cost more."""

    path: str
    dtype: np.dtype
    offset: int
    shape: tuple[int, int]  # volumes × voxels
    slope: float
    intercept: float

    @classmethod
    def of(cls, image: Any, path: str) -> _Mapped:
        proxy, shape = image.dataobj, (math.prod(image.shape[3:]), math.prod(image.shape[:3]))
        needed = proxy.offset + math.prod(shape) * proxy.dtype.itemsize
        if os.path.getsize(path) < needed:  # noqa: PTH202
            raise DataError(f"{path} is truncated: it needs {needed:,} bytes. Copy it again.")
        return cls(path, proxy.dtype, proxy.offset, shape, float(proxy.slope), float(proxy.inter))

    def read(self, voxels: Indices) -> np.ndarray:
        values = np.memmap(self.path, self.dtype, "r", self.offset, self.shape)[:, voxels]
        return (
            values
            if (self.slope, self.intercept) == (1, 0)
            else values * np.float64(self.slope) + self.intercept
        )


@dataclass(frozen=True)
class _Voxels:
    files: tuple[_Mapped, ...]
    voxels: Indices

    def __call__(self, key: tuple[slice, ...]) -> np.ndarray:
        return np.concatenate([file.read(self.voxels[key[1]]) for file in self.files])[key[0]]
