"""Values at a space's columns as an image file, in the format that its name asks for."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np

from dppflow.core.arrays import Floats
from dppflow.errors import DataError, DPPWarning
from dppflow.io.atomic import Location, atomic_output
from dppflow.io.options import locate, require
from dppflow.io.space import CORTEX, LEFT, RIGHT, UNSIDED, Space

SUFFIXES = {"nifti": ".nii.gz", "mgh": ".mgh", "gifti": ".func.gii", "cifti": ".dscalar.nii"}
_ENDINGS = {
    ".dscalar.nii": "cifti",
    ".nii": "nifti",
    ".nii.gz": "nifti",
    ".mgh": "mgh",
    ".mgz": "mgh",
    ".gii": "gifti",
}
ENDINGS = tuple(_ENDINGS)


def write_images(
    space: Space, values: Floats, path: Location, *, overwrite: bool, names: Sequence[str] = ()
) -> list[str]:
    """Write columns × r values as r maps, or a vector as one, and return the files' names.

    GIFTI and MGH hold one surface, so two hemispheres go to ``lh.NAME`` and ``rh.NAME``.
    """
    with ExitStack() as stack:
        return _stage(stack, space, values, path, overwrite, names)


def _stage(
    stack: ExitStack,
    space: Space,
    values: Floats,
    path: Location,
    overwrite: bool,
    names: Sequence[str],
) -> list[str]:
    kind = _format(space, path)
    nibabel = require("nibabel", "nifti", str(path))
    maps = values.reshape(len(values), -1)
    names = names or [f"map {at + 1}" for at in range(maps.shape[1])]
    if not space.code:
        warnings.warn(UNSIDED, DPPWarning, stacklevel=2)
    if kind == "cifti":
        images = [_cifti(nibabel, space, maps, names)]
    elif kind == "gifti":
        pairs = zip(space.surfaces, space.sheets(maps), strict=True)
        images = [_gifti(nibabel, part.name, sheet, names) for part, sheet in pairs]
    else:
        volumes = [sheet[:, None, None] for sheet in space.sheets(values)] or [
            space.volumes(values)
        ]
        images = [_volume(nibabel, space, each, kind) for each in volumes]
    paths = [str(path)]
    if len(images) > 1:
        folder, slash, last = paths[0].rpartition("/")
        sides = [{LEFT: "lh", RIGHT: "rh"}.get(each.name, each.name) for each in space.surfaces]
        paths = [f"{folder}{slash}{side}.{last}" for side in sides]
    for image, each in zip(images, paths, strict=True):
        image.to_filename(stack.enter_context(atomic_output(each, overwrite=overwrite)))
    return paths


def write_folder(
    space: Space, images: Iterable[tuple[str, str, Any]], folder: Location, *, overwrite: bool
) -> list[str]:
    """Write each (subject, kind, values) as ``SUBJECT_KIND``, in the format that the space came in.

    No file appears unless all could be written. Others in the folder are left alone.
    """
    paths, stems = [], dict[str, str]()
    with ExitStack() as stack:
        for subject, kind, values in images:
            stem = re.sub(r"[^\w.+-]", "_", subject).lstrip(".-")[:100]
            while stems.setdefault(stem.lower(), subject) != subject:
                stem += "_"
            name = f"{stem}_{kind}" if subject else kind
            path = f"{folder}/{name}{SUFFIXES[space.format]}"
            paths += _stage(stack, space, values, path, overwrite, [f"{subject} {kind}".strip()])
    return paths


def _format(space: Space, path: Location) -> str:
    kind = next((b for a, b in _ENDINGS.items() if locate(path).lower().endswith(a)), None)
    if not space.structures:
        possible = ["nifti", "mgh"]
    else:
        possible = ["cifti"] if space.has_volume else ["nifti", "mgh", "gifti", "cifti"]
    if kind is None or kind not in possible or (kind == "nifti" and space.format == "cifti"):
        raise DataError(
            f"The output {path} will be an image like the input. End its name in "
            f"{SUFFIXES[space.format]}."
        )
    return kind


def _volume(nibabel: Any, space: Space, volumes: np.ndarray, kind: str = "nifti") -> Any:
    if kind == "mgh":  # which has no fourth axis for one map
        one = volumes.shape[3:] == (1,)
        return nibabel.MGHImage(volumes[..., 0] if one else volumes, space.affine)
    image = nibabel.Nifti1Image(volumes, space.affine)
    image.set_sform(space.affine, space.code)
    image.header.set_xyzt_units(space.unit)
    if not space.code:  # nibabel states the affine after all, if the image would else be shifted
        return nibabel.Nifti1Image(volumes, space.affine, image.header)
    return image


def _gifti(nibabel: Any, structure: str, sheet: np.ndarray, names: Sequence[str]) -> Any:
    gifti = nibabel.gifti
    arrays = [
        gifti.GiftiDataArray(np.ascontiguousarray(values), meta={"Name": name})
        for values, name in zip(sheet.T, names, strict=True)
    ]
    stated = {"AnatomicalStructurePrimary": structure.title().replace("_", "")}
    return gifti.GiftiImage(
        meta=gifti.GiftiMetaData({} if structure == CORTEX else stated), darrays=arrays
    )


def _cifti(nibabel: Any, space: Space, maps: Floats, names: Sequence[str]) -> Any:
    cifti, on_surface = nibabel.cifti2, space.on_surface
    structures = np.array([f"CIFTI_STRUCTURE_{each.name.upper()}" for each in space.structures])
    models = cifti.BrainModelAxis(
        structures[space.structure],
        voxel=np.where(on_surface[:, None], -1, space.indices),
        vertex=np.where(on_surface, space.within, -1),
        affine=space.affine,
        volume_shape=tuple(space.shape),
        nvertices={str(a): b.vertices for a, b in zip(structures, space.surfaces, strict=False)},
    )
    image = cifti.Cifti2Image(maps.T.astype(np.float32), (cifti.ScalarAxis(list(names)), models))
    image.nifti_header.set_intent("ConnDenseScalar", name="ConnDenseScalar")
    return image
