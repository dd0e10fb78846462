"""TIFF files that declare their axes: those of OME, ImageJ and tifffile."""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import prod
from xml.etree import ElementTree

import numpy as np

from dppflow.calcium.movies.layout import FEWEST_FRAMES, Choice, Header, Layout
from dppflow.errors import DataError

Axes = list[tuple[str, int]]  # letters and lengths, the slowest first


@dataclass(frozen=True)
class _Stretch:
    """Consecutive pages of a file that are consecutive in a hyperstack."""

    file: str
    page: int
    count: int
    axes: Axes
    place: int = 0  # of the first of them in the hyperstack
    planes_before: int = 0  # in the file's earlier series, such as other positions of the stage


def layout(headers: Sequence[Header], name: str, choice: Choice) -> Layout | None:
    labels = {header.file: np.zeros((2, header.n_pages), np.intp) for header in headers}
    # Many short files are a volume each. Otherwise time is among a file's own axes.
    timeless = len(headers) >= FEWEST_FRAMES > max(header.n_pages for header in headers)
    several = False
    for header in headers:
        if labels[header.file].all():  # one OME file may describe the whole folder
            continue
        stretches = list(_stretches(header, name, choice))
        renamed = len({each.file for each in stretches}) == 1 and stretches[0].file not in labels
        for stretch in stretches:
            if (pages := labels.get(header.file if renamed else stretch.file)) is not None:
                pages = pages[:, stretch.page : stretch.page + stretch.count]
                pages[:] = _labels(stretch, pages.shape[1], timeless)
            elif not several:
                several = np.max(_labels(stretch, min(stretch.count, header.n_pages), timeless)) > 1
    planes, channels = np.hstack(list(labels.values()))
    if max(planes.max(), channels.max()) <= 1 and (planes.all() or not several):
        return None
    if not planes.all():
        file = next(file for file, pages in labels.items() if not pages.all())
        raise DataError(
            f"{name} has several channels or planes, and does not say to which some pages of "
            f"{file} belong. Save one plane of the calcium channel as a stack of its own."
        )
    return Layout(planes, channels, "its TIFF description")


def _labels(stretch: _Stretch, count: int, timeless: bool) -> list[np.ndarray]:
    """Planes and channels. A plain stack of frames is often declared as slices or as channels."""
    letters, lengths = zip(*stretch.axes, strict=True)
    places = np.unravel_index((stretch.place + np.arange(count)) % prod(lengths), lengths)
    long = {
        letter: place
        for letter, length, place in zip(letters, lengths, places, strict=True)
        if length > 1
    }
    if long and not timeless and set(long) <= {"Z", "C"}:
        del long[max(long, key=dict(stretch.axes).__getitem__)]
    planes, channels = (long.get(letter, np.zeros(count, np.intp)) + 1 for letter in "ZC")
    return [planes + stretch.planes_before, channels]


def _stretches(header: Header, name: str, choice: Choice) -> Iterator[_Stretch]:
    text = header.description
    if re.search(r"<(\w+:)?OME\b", text):
        yield from _ome(header)
    elif text.startswith("ImageJ="):
        sizes = dict(re.findall(r"^(\w+)=(\d+)$", text, re.MULTILINE))
        words = {"T": "frames", "Z": "slices", "C": "channels"}
        axes = [(letter, int(sizes.get(word, 1))) for letter, word in words.items()]
        yield _Stretch(header.file, 0, header.n_pages, axes)
    elif re.match(r'\{.*"shape": \[', text):
        yield _Stretch(header.file, 0, header.n_pages, _shaped(json.loads(text), name, choice))


def _shaped(metadata: dict, name: str, choice: Choice) -> Axes:
    shape = metadata["shape"]
    shape = shape[:-1] if len(shape) > 3 and shape[-1] == 1 else shape
    letters = metadata.get("axes", "").upper().ljust(len(shape), "Q")
    axes = [
        (letter, length) for letter, length in zip(letters, shape[:-2], strict=False) if length > 1
    ]
    unnamed = sorted(
        (length, axis) for axis, (letter, length) in enumerate(axes) if letter not in "TZC"
    )
    if unnamed and "T" not in dict(axes):
        length, axis = unnamed.pop()
        axes[axis] = "T", length
    if len(unnamed) > 1:
        raise DataError(
            f"{name} has several channels or planes (its shape is {' × '.join(map(str, shape))}), "
            "and does not name its axes. Save one plane of the calcium channel as a stack."
        )
    for length, axis in unnamed:
        axes[axis] = "Z" if choice.for_unnamed_axis(length, name, shape) == "plane" else "C", length
    return axes or [("T", 1)]


def _ome(header: Header) -> Iterator[_Stretch]:
    root = ElementTree.fromstring(header.description)
    before = 0
    for pixels in root.iterfind("{*}Image/{*}Pixels"):
        order = pixels.get("DimensionOrder", "XYCZT")[:1:-1]
        axes = [(letter, int(pixels.get(f"Size{letter}", 1))) for letter in order]
        lengths = [length for _, length in axes]
        for data in pixels.findall("{*}TiffData") or [ElementTree.Element("TiffData")]:
            owner = data.find("{*}UUID")
            own = owner is None or (owner.text is not None and owner.text == root.get("UUID"))
            first = [int(data.get(f"First{letter}", 0)) for letter in order]
            yield _Stretch(
                header.file if own or owner is None else owner.get("FileName", ""),
                int(data.get("IFD", 0)),
                int(data.get("PlaneCount", 1 if "IFD" in data.attrib else header.n_pages)),
                axes,
                int(np.ravel_multi_index(first, lengths, mode="wrap")),
                before,
            )
        if prod(lengths) >= FEWEST_FRAMES:  # shorter series are parts of one movie
            before += dict(axes)["Z"] if dict(axes)["T"] > 1 else 1


def calibration(header: Header) -> tuple[float, float]:
    """ImageJ's offset and slope, if it has a straight line. It saves signed pixels with one."""
    text = header.description if header.description.startswith("ImageJ=") else ""
    terms = dict(re.findall(r"^(c[f01])=([-+\d.eE]+)$", text, re.MULTILINE))
    if terms.get("cf") != "0":
        return 0, 1
    return float(terms.get("c0", 0)), float(terms.get("c1", 1))
