"""The name of the region that each column of a space lies in."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from dppflow.errors import DataError
from dppflow.io.images.loading import describe, load, sources_of
from dppflow.io.images.meshes import one_a_surface
from dppflow.io.images.overlays import values_at
from dppflow.io.options import locate, option, require
from dppflow.io.space import Space
from dppflow.io.text.decoding import whole_text

_NAME = "The atlas"
_ROW = re.compile(r'\s*"?(\d+)"?(?:\s*([\t,;])\s*(?:"([^"]*)"|(.*?)(?:\2|$))|\s+(.*?)(?:\s+\d+)*$)')


def region_names(space: Space, atlas: Any, labels: Any = None) -> np.ndarray:
    """None outside every region. A region that ``labels`` and the atlas do not name has its number.

    A volume may be on any grid in the same world. Surfaces need a file each, or one of CIFTI.
    """
    sources = [
        each if str(each).endswith(".annot") else load(each, _NAME)
        for each in sources_of(atlas, _NAME)
    ]
    given = _given_labels(labels, sources[0])
    names = np.full(len(space.voxels), None)
    for inside, numbers, own in _parts(space, sources):
        if not np.array_equal(numbers, np.rint(numbers)):
            raise DataError(f"{_NAME} holds fractions. Give one with a number for each region.")
        known = given or own
        names[inside] = [known.get(n, str(n)) if n > 0 else None for n in map(int, numbers)]
    return names


def _parts(space: Space, sources: list[Any]) -> list[tuple[Any, np.ndarray, dict[int, str]]]:
    """Some columns, their regions' numbers, and the names that the file has for those."""
    first = sources[0]
    if hasattr(first, "nifti_header"):
        tables = getattr(first.header.get_axis(0), "label", [{}])
        own = {int(key): name for key, (name, _) in tables[0].items()}
        return [(slice(None), values_at(space, sources, _NAME), own)]
    if hasattr(first, "affine") and not (image := describe(first, _NAME)).space.surfaces:
        if not space.has_volume or len(sources) > 1:
            raise DataError(
                f"{_NAME} must be one volume, or for surfaces an .annot or .label.gii each."
            )
        inside, grid = ~space.on_surface, image.space
        places = np.linalg.solve(
            grid.affine[:3, :3], (space.coordinates[inside] - grid.affine[:3, 3]).T
        )
        places = np.rint(places).astype(int)
        within = ((places >= 0) & (grid.shape > places.T).T).all(axis=0)
        numbers = image.single(_NAME)[np.ravel_multi_index(places, grid.shape, mode="clip")]
        return [(inside, np.nan_to_num(numbers) * within, {})]
    parts = []
    for at, source in enumerate(one_a_surface(space, sources, _NAME)):
        if isinstance(source, str):
            numbers, _, texts = require("nibabel.freesurfer", "nifti", _NAME).read_annot(source)
            numbers, own = numbers + 1, {n: text.decode() for n, text in enumerate(texts, 1)}
        else:
            numbers = describe(source, _NAME).single(_NAME)
            own = source.labeltable.get_labels_as_dict() if hasattr(source, "labeltable") else {}
        if len(numbers) != (count := space.surfaces[at].vertices):
            raise DataError(f"{_NAME} has {len(numbers):,} vertices, and the surface {count:,}.")
        inside = space.structure == at
        parts.append((inside, numbers[space.within[inside]], own))
    return parts


def _given_labels(labels: Any, image: Any) -> dict[int, str]:
    """From a mapping, a list from region 0, a file, or the .tsv beside the image, as in BIDS."""
    if labels is None:
        path = getattr(image, "get_filename", str)() or ""
        beside = Path(re.sub(r"(\.nii(\.gz)?|\.mg[hz])?$", ".tsv", path, count=1))
        return _read_labels(beside) if path and beside.is_file() else {}
    if isinstance(labels, str | os.PathLike):
        return _read_labels(Path(labels))
    pairs = (
        labels.items()
        if isinstance(labels, Mapping) or hasattr(labels, "iloc")
        else enumerate(labels)
    )
    return {int(number): str(name) for number, name in pairs}


def _read_labels(path: Path) -> dict[int, str]:
    """Lines of a number and a name, as BIDS, FreeSurfer and AAL have them, or FSL's XML."""
    if path.suffix == ".xml":
        root = ElementTree.parse(path)
        shift = (root.findtext(".//type") or "").lower().startswith("prob")  # its 0 is region 1
        found = {
            int(each.attrib["index"]) + shift: each.text
            for each in root.iterfind(".//label[@index]")
        }
    else:
        rows = filter(None, map(_ROW.match, whole_text(locate(path), str(path), []).splitlines()))
        found = {int(row[1]): row[3] or row[4] or row[5] for row in rows}
    if not found:
        raise DataError(
            f"{path} has no line that starts with a region's number and its name. Check "
            f"{option('labels')}."
        )
    return {number: (name or "").strip() for number, name in found.items()}
