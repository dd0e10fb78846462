"""Bruker's Prairie View folders: an XML file lists every frame's file, channel and time."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import IO
from xml.etree import ElementTree

import numpy as np

from dppflow.calcium.movies.layout import Header, Layout
from dppflow.errors import DataError


def is_listing(file: IO[bytes]) -> bool:
    """Voltage recordings and stimulation protocols are XML files in the same folder."""
    return b"<PVScan" in file.read(1024)


def layout(listing: IO[bytes], headers: Sequence[Header], name: str) -> Layout | None:
    """None if the listing names none of the files, as when they have been converted."""
    starts = np.cumsum([0, *(header.n_pages for header in headers)])
    numbers = {header.file: number for number, header in enumerate(headers)}
    planes, channels = np.zeros((2, starts[-1]), np.intp)
    times: list[float] = []
    absent: dict[int, list[str]] = defaultdict(list)
    for plane, time, files in _frames(listing):
        if plane == 1:
            times.append(time)
        for channel, file, page in files:
            if file in numbers and 1 <= page <= headers[numbers[file]].n_pages:
                place = starts[numbers[file]] + page - 1
                planes[place], channels[place] = plane, channel
            else:
                absent[channel].append(file)
    if not planes.any():
        return None
    # A whole channel may have been deleted. Lost frames would shift all later times.
    if lost := [file for channel in absent if channel in channels for file in absent[channel]]:
        raise DataError(
            f"{name} lacks {len(lost):,} frame(s) that its XML file lists, the first in {lost[0]}. "
            "Copy the folder again, or move the XML file out to read the frames that are there."
        )
    if not planes.all():
        stray = headers[int(np.searchsorted(starts, np.argmin(planes), "right")) - 1].file
        raise DataError(
            f"{name} has frames in {stray} that its XML file does not list. Leave only one "
            "recording in the folder."
        )
    steps = np.diff(times)
    rate = float(1 / np.median(steps[steps > 0])) if np.any(steps > 0) else None
    return Layout(planes, channels, "Prairie View's XML file", rate)


def _frames(listing: IO[bytes]) -> Iterator[tuple[int, float, list[tuple[int, str, int]]]]:
    """Each frame's plane and time, and its channels with their files and pages.

    In a z-series a Sequence is a volume. If it is bidirectional, every other one runs backwards.
    """
    frames, volumes = [], 0
    for _, element in ElementTree.iterparse(listing):
        if element.tag == "Frame":
            files = [
                (int(file.get("channel", 1)), file.get("filename", ""), int(file.get("page", 1)))
                for file in element.iter("File")
            ]
            frames.append((float(element.get("relativeTime", "nan")), files))
            element.clear()
        elif element.tag == "Sequence":
            planes = [1] * len(frames)
            if "ZSeries" in element.get("type", ""):
                if not volumes:
                    depth = len(frames)
                planes = list(range(1, len(frames) + 1))
                if volumes % 2 and element.get("bidirectionalZ") == "True":
                    planes = [depth + 1 - plane for plane in planes]
                volumes += 1
            backwards = planes[:1] > planes[-1:]
            for plane, (time, files) in zip(planes, frames, strict=True):
                # Going back, a plane is met at another moment of its volume: time the volume.
                yield plane, frames[0][0] if backwards else time, files
            frames = []
            element.clear()
