"""NIfTI images: a 4-D file with a volume a sample, or a file a sample, and a mask."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dppflow.core.arrays import Floats, Indices
from dppflow.errors import DataError
from dppflow.io.atomic import Location, atomic_output
from dppflow.io.formats.foreign import refusal
from dppflow.io.lazy import BLOCK_CELLS, Stored, blocked_array, check_shape
from dppflow.io.options import Options, check_local, locate, option, require, version_of
from dppflow.io.samples import file_ids
from dppflow.io.space import Space
from dppflow.io.spool import check_room, spooled
from dppflow.io.table import Cube

DIMS = ("i", "j", "k")
_RESAMPLE = "Resample them to one grid, as with nilearn.image.resample_to_img."


def read_nifti(location: str, name: str, options: Options) -> Cube:
    return from_images([location], name, options)


def from_images(sources: Sequence[Any], name: str, options: Options) -> Cube:
    """``sources`` are locations or nibabel's images. Their volumes are the samples."""
    images = [_image(source, name) for source in sources]
    names = [_name(source, at) for at, source in enumerate(sources, 1)]
    space = _space(images[0])
    for image, own in zip(images, names, strict=True):
        if difference := space.difference(_space(image)):
            raise DataError(
                f"The images of {name} are not on one grid: {own} differs from {names[0]}, as "
                f"{difference}. {_RESAMPLE}"
            )
    counts = [_count_volumes(image, name) for image in images]
    if counts == [1] and len(images[0].shape) < 4:
        raise DataError(
            f"{name} is a single volume. Give a 4-D image with a volume a sample, or a list or "
            "pattern of files."
        )
    notes: list[str] = []
    if options.mask is not None:
        space = replace(space, voxels=_inside(options.mask, space, name, notes))
    paths = all(isinstance(source, str) for source in sources)
    samples = file_ids(sources) if paths and set(counts) == {1} and len(sources) > 1 else None
    values = _values(images, sources if paths else None, counts, space, name, options)
    if options.mask is None:
        values = values.reshape(len(values), *space.shape)
        return Cube(
            values, (samples, None, None, None), ("sample", *DIMS), sample_axis=0, space=space
        )
    voxels = pd.Index([f"i{i}_j{j}_k{k}" for i, j, k in space.indices.tolist()], name="voxel")
    labels, dims = (samples, voxels), ("sample", "voxel")
    return Cube(values, labels, dims, sample_axis=0, notes=tuple(notes), space=space)


def _name(source: Any, number: int) -> str:
    return source if isinstance(source, str) else f"image {number}"


def _image(source: Any, name: str) -> Any:
    if isinstance(source, str):
        check_local(source, name)
        source = require("nibabel", "nifti", name).load(source, keep_file_open=False)
    if hasattr(source, "nifti_header"):
        raise refusal("cifti", source.get_filename() or "FILE", name)
    if getattr(source, "affine", None) is None:
        raise DataError(f"{name} is an image without an affine. Surfaces are not read as images.")
    if source.get_data_dtype().kind not in "biuf":
        raise DataError(f"{name} holds {source.get_data_dtype()} values, not real numbers.")
    check_shape(source.shape, np.dtype(np.float32), name)
    return source


def _space(image: Any) -> Space:
    shape, header = (*map(int, image.shape[:3]), 1, 1)[:3], image.header
    space = Space(shape, np.array(image.affine, np.float64), np.arange(math.prod(shape)))
    if not hasattr(header, "get_xyzt_units"):
        return space
    code = int(header["sform_code"]) or int(header["qform_code"]) or space.code
    return replace(space, code=code, unit=header.get_xyzt_units()[0].replace("unknown", "mm"))


def _count_volumes(image: Any, name: str) -> int:
    beyond = image.shape[3:]
    if sum(length > 1 for length in beyond) > 1:
        raise DataError(
            f"{name} has the shape {' × '.join(map(str, image.shape))}: several values a voxel "
            "and a sample. Save one of them as a 4-D image."
        )
    return math.prod(beyond)


def _inside(mask: Any, space: Space, name: str, notes: list[str]) -> Indices:
    """The voxels at which a mask is neither 0 nor NaN."""
    source = locate(mask) if isinstance(mask, str | os.PathLike) else mask
    own = f"The mask of {name}"
    if isinstance(source, str) and not os.path.exists(source):  # noqa: PTH110
        raise DataError(f"{own} does not exist: there is nothing at {source}.")
    if isinstance(source, str) or hasattr(source, "affine"):
        image = _image(source, own)
        if difference := space.difference(_space(image)):
            raise DataError(f"{own} is not on the grid of the images: {difference}. {_RESAMPLE}")
        source = np.asarray(image.dataobj)
    values = np.asarray(source)
    if (*values.shape, 1, 1)[:3] != space.shape or values.size != len(space.voxels):
        raise DataError(
            f"{own} has the shape {values.shape}. It must be one volume of {space.shape}."
        )
    voxels = np.flatnonzero(np.nan_to_num(values))
    if not len(voxels):
        raise DataError(f"{own} is 0 everywhere. Check {option('mask')}.")
    inside = values.ravel()[voxels].astype(np.float64)
    if np.ptp(inside) and not np.allclose(inside, np.rint(inside), atol=1e-3):
        notes.append(
            f"{own} holds fractions, and all its {len(voxels):,} voxels other than 0 were kept. "
            "If those are probabilities, threshold it first."
        )
    return voxels


def _values(
    images: Sequence[Any],
    paths: Sequence[str] | None,
    counts: list[int],
    space: Space,
    name: str,
    options: Options,
) -> Any:
    """Large files that can be mapped are lazy. Any other is read once, a volume at a time."""
    shape = (sum(counts), len(space.voxels))
    exact = np.result_type(np.float32, *(image.get_data_dtype() for image in images))
    scaled = any(
        getattr(image.dataobj, "slope", 1) != 1 or getattr(image.dataobj, "inter", 0)
        for image in images
    )
    dtype = np.dtype(np.float64 if scaled else exact)
    stored_order = np.ravel_multi_index(tuple(space.indices.T), space.shape, order="F")
    if (
        paths
        and math.prod(shape) > BLOCK_CELLS
        and all(each.lower().endswith(".nii") for each in paths)
    ):
        for image, path in zip(images, paths, strict=True):
            needed = image.dataobj.offset + math.prod(image.shape) * image.get_data_dtype().itemsize
            if os.path.getsize(path) < needed:  # noqa: PTH202
                raise DataError(f"{path} is truncated: it needs {needed:,} bytes. Copy it again.")
        files = tuple(_Mapped.of(image, path) for image, path in zip(images, paths, strict=True))
        stored = Stored(_Voxels(files, stored_order.astype(np.uint32)), shape, dtype, paths[0])
        plane = 1 if options.mask is not None else math.prod(space.shape[1:])
        blocks = (shape[0], max(BLOCK_CELLS // shape[0] // plane, 1) * plane)
        return blocked_array(
            stored, blocks, ([version_of(each) for each in paths], paths, stored_order)
        )
    rows = (volume.ravel(order="F")[stored_order] for image in images for volume in _volumes(image))
    if options.scratch is not None:
        return spooled(rows, shape[1], name, options.scratch, narrow=False)[0]
    check_room(math.prod(shape) * dtype.itemsize, name)
    values = np.empty(shape, dtype)
    for at, row in enumerate(rows):
        values[at] = row
    return values


def _volumes(image: Any) -> Iterator[np.ndarray]:
    """A compressed file is kept open, or each volume would be sought from its start."""
    if hasattr(image.dataobj, "file_like") and image.get_filename() and len(image.shape) > 3:
        image = type(image).from_filename(image.get_filename(), keep_file_open=True)
    for place in np.ndindex(image.shape[3:]):
        yield np.asarray(image.dataobj[(..., *place)])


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


def write_volumes(space: Space, values: Floats, path: Location, *, overwrite: bool) -> None:
    """Write columns × r values as a 4-D image of r volumes, on the grid that they came from."""
    if not locate(path).lower().endswith((".nii", ".nii.gz")):
        raise DataError(
            f"The output {path} will be a NIfTI image. End its name in .nii.gz or .nii."
        )
    nibabel = require("nibabel", "nifti", str(path))
    image = nibabel.Nifti1Image(space.volumes(values), space.affine)
    image.set_sform(space.affine, space.code)
    image.header.set_xyzt_units(space.unit)
    with atomic_output(path, overwrite=overwrite) as place:
        image.to_filename(place)
