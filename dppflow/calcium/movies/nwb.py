"""NWB's series of images, which are time × x × y, and may have z after those."""

from dataclasses import replace
from typing import Any

import numpy as np

from dppflow.io.files import failing_clearly, read_file
from dppflow.io.formats.hdf5 import open_hdf5
from dppflow.io.labels import label_text
from dppflow.io.memory.variables import choose_variable
from dppflow.io.options import Options
from dppflow.io.table import Cube

_SERIES = ("TwoPhotonSeries", "OnePhotonSeries", "ImageSeries")


def read_series(location: str, name: str, variable: str | None) -> tuple[Cube, float | None] | None:
    """The frames and their rate. None if this HDF5 file has no such series, or another is asked."""
    shapes = {}

    def visit(path: str, node: Any) -> None:
        if label_text(node.attrs.get("neurodata_type")) in _SERIES and node["data"].size:
            shapes[path] = node["data"].shape

    with failing_clearly(name, "an HDF5 file"), open_hdf5(location) as file:
        if "nwb_version" in file.attrs:
            file.visititems(visit)
        asked = variable and variable.strip("/").removesuffix("/data")
        if not any(not asked or f"/{path}".endswith(f"/{asked}") for path in shapes):
            return None
        path = choose_variable(shapes, asked, name)
        series, rate = file[path], 0.0
        attributes = dict(series["data"].attrs)
        if "starting_time" in series:
            rate = float(series["starting_time"].attrs.get("rate", 0))
        elif len(times := series.get("timestamps", ())) > 1:
            rate = float(1 / np.median(np.diff(times[:1000])))
    cube = read_file(location, name, Options(f"{path}/data"))
    cube = replace(cube, dims=("time", "x", "y", "z")[: cube.values.ndim])
    if offset := attributes.get("offset", 0):  # in the unit of the pixels, which ΔF/F does not see
        offset = float(offset / attributes.get("conversion", 1))
        cube = replace(cube, values=cube.values.astype(np.float32) + offset)
    return cube, rate if 0 < rate < np.inf else None
