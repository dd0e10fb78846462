"""One plane and channel of a TIFF stack or a folder of images, as a lazy array."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dppflow.calcium.movies import bruker, hyperstacks, names, scanimage, tiff
from dppflow.calcium.movies.layout import Choice, Header, Layout
from dppflow.errors import DataError
from dppflow.io.files import failing_clearly
from dppflow.io.options import filesystem, open_binary


@dataclass(frozen=True)
class Stack:
    frames: Any
    plane: int
    channel: int
    frame_rate: float | None = None


def read_stack(location: str, name: str, choice: Choice) -> Stack:
    run, header = tiff.describe(location, name)
    return _chosen([run], header, _declared([header], name, choice), name, choice)


def read_folder(location: str, name: str, choice: Choice) -> Stack:
    """Join the folder's images in natural order. Each may hold one frame or many."""
    system, folder = filesystem(location)
    files = [path.rpartition("/")[2] for path in system.ls(folder, detail=False)]
    files = [file for file in files if not file.startswith(".") and not names.is_preview(file)]
    files.sort(key=names.natural_key)
    images = [file for file in files if file.lower().endswith(tiff.SUFFIXES)]
    images = images or [file for file in files if file.lower().endswith(tiff.PNG)]
    if not images:
        raise DataError(
            f"{name} is a folder with no TIFF or PNG frames, and is not a Zarr store. Name the "
            "folder that holds the frames themselves."
        )
    runs: list[tiff.Run] = []
    headers: list[Header] = []
    for file in images:
        run, header = tiff.describe(f"{location}/{file}", f"{file} in {name}")
        if runs and run.kind != runs[0].kind:
            raise DataError(
                f"{name} mixes images: {images[0]} is {runs[0].kind} and {file} is {run.kind}. "
                "Leave only the movie's frames in the folder."
            )
        # Each of 100,000 frames may repeat a description of them all.
        headers.append(Header(file, 1) if runs and header.n_pages == 1 else header)
        runs.append(run)
    listings = [f"{location}/{file}" for file in files if file.lower().endswith(".xml")]
    layout = _listed(listings, headers, name) or _named(headers, name, choice)
    return _chosen(runs, headers[0], layout, name, choice)


def _listed(listings: Sequence[str], headers: Sequence[Header], name: str) -> Layout | None:
    for listing in listings:
        title = f"{listing.rpartition('/')[2]} in {name}"
        with failing_clearly(title, "Prairie View's XML"), open_binary(listing) as file:
            if bruker.is_listing(file):
                file.seek(0)
                if layout := bruker.layout(file, headers, name):
                    return layout
    return None


def _named(headers: Sequence[Header], name: str, choice: Choice) -> Layout:
    planes, channels = names.labels(headers)
    if planes is not None:
        # Files that were split by plane often keep the header of the whole.
        channels = np.ones_like(planes) if channels is None else channels
        return Layout(planes, channels, "the names of its files")
    layout = _declared(headers, name, choice)
    if channels is not None:
        return replace(layout, channels=channels, source="the names of its files")
    return layout


def _declared(headers: Sequence[Header], name: str, choice: Choice) -> Layout:
    ones = np.ones(sum(header.n_pages for header in headers), np.intp)
    with failing_clearly(name, "a TIFF file with metadata"):
        layout = scanimage.layout(headers, name) or hyperstacks.layout(headers, name, choice)
    return layout or Layout(ones, ones, "")


def _chosen(
    runs: Sequence[tiff.Run], first: Header, layout: Layout, name: str, choice: Choice
) -> Stack:
    chosen, plane, channel = choice.pages(layout, name)
    parts = np.split(chosen, np.cumsum([len(run.offsets) for run in runs])[:-1])
    kept = [
        replace(run, offsets=run.offsets[part])
        for run, part in zip(runs, parts, strict=True)
        if part.any()
    ]
    frames, rate = tiff.lazy(kept, name), layout.frame_rate
    offset, slope = hyperstacks.calibration(first)
    offset -= scanimage.dark_level(first, channel)
    if (offset, slope) != (0, 1):
        frames = frames.astype(np.float32) * slope + offset
    return Stack(frames, plane, channel, rate if rate and 0 < rate < np.inf else None)
