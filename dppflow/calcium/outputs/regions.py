"""Regions as Neurofinder keeps them: a JSON list of objects whose ``coordinates`` are [y, x]."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from dppflow.errors import DataError
from dppflow.io.atomic import atomic_output
from dppflow.io.files import failing_clearly
from dppflow.io.options import locate, open_binary
from dppflow.io.reading import file_name


def listed(masks: sparse.csr_array, shape: tuple[int, ...]) -> list[dict[str, Any]]:
    """From regions × pixels to Neurofinder's list."""
    pixels = (np.sort(masks[[row]].indices) for row in range(masks.shape[0]))
    return [
        {"id": row, "coordinates": np.transpose(np.unravel_index(inside, shape)).tolist()}
        for row, inside in enumerate(pixels)
    ]


def write_regions(
    regions: list[dict[str, Any]], path: str | os.PathLike[str], *, overwrite: bool
) -> None:
    with atomic_output(path, overwrite=overwrite) as place:
        Path(place).write_text(json.dumps(regions) + "\n")


def read_regions(source: Any, shape: tuple[int, ...]) -> sparse.csr_array:
    """Regions × pixels, from Neurofinder's list or from masks, in memory or in a file."""
    name = "The set of given regions"
    if isinstance(source, str | os.PathLike):
        name = file_name(name, source)
        with failing_clearly(name, "JSON or NumPy masks"):
            source = _load(locate(source))
    if isinstance(source, list) and all(isinstance(region, dict) for region in source):
        return _from_list(source, shape, name)
    with failing_clearly(name, "regions"):
        masks = np.asarray(source)
    if masks.shape[1:] != shape or masks.dtype.kind not in "biuf":
        raise DataError(
            f"{name} is neither a list of objects with coordinates nor masks of the shape "
            f"regions × {shape[0]} × {shape[1]} (its shape is {masks.shape}). Give those of this "
            "movie, in one of these forms."
        )
    return sparse.csr_array(masks.reshape(len(masks), shape[0] * shape[1]) > 0)


def _load(location: str) -> Any:
    with open_binary(location) as file:
        if not location.lower().endswith((".npy", ".npz")):
            return json.load(file)
        stored = np.load(file, allow_pickle=False)
        if isinstance(stored, np.ndarray):
            return stored
        return stored[stored.files[0] if len(stored.files) == 1 else "masks"]


def _from_list(
    regions: list[dict[str, Any]], shape: tuple[int, ...], name: str
) -> sparse.csr_array:
    masks = sparse.lil_array((len(regions), shape[0] * shape[1]), dtype=bool)
    for row, region in enumerate(regions):
        try:
            points = np.array(region["coordinates"], dtype=float)
            if not np.all(points == np.floor(points)):
                raise ValueError("coordinates are whole numbers")
            if points.size:
                masks[row, np.ravel_multi_index(tuple(points.T.astype(int)), shape)] = True
        except (KeyError, TypeError, ValueError) as error:
            raise DataError(
                f'{name} has a region, number {row} from 0, whose "coordinates" are not [y, x] '
                f"pixels of a {shape[0]} × {shape[1]} frame. Give the regions of this movie."
            ) from error
    return masks.tocsr()
