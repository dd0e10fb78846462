"""What the names of a folder's files say: their order, and often their channel and plane."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from dppflow.calcium.movies.layout import FEWEST_FRAMES, Header
from dppflow.core.arrays import Indices

_BRUKER = re.compile(r"_Cycle(\d+)_(?:CurrentSettings_)?Ch(\d+)_(\d+)", re.IGNORECASE)
_THORLABS = re.compile(r"^Chan([A-D])_\d+_\d+_(\d+)_\d+\.")
_CHANNEL = re.compile(r"(?<![a-z])(?:channel|chan|ch|c(?=\d))[-_ ]?(\d+)", re.IGNORECASE)
_PLANE = re.compile(r"(?<![a-z])(?:plane|slice|z(?=\d))[-_ ]?(\d+)", re.IGNORECASE)


def natural_key(file: str) -> list[Any]:
    """Sorts frame2 before frame10."""
    parts = re.split(r"(\d+)", file.lower().rpartition(".")[0])
    return [int(part) if place % 2 else part for place, part in enumerate(parts)]


def is_preview(file: str) -> bool:
    """ThorImage leaves a thumbnail among the frames."""
    return re.match(r"Chan[A-D]_Preview\.", file) is not None


def labels(headers: Sequence[Header]) -> tuple[Indices | None, Indices | None]:
    """Each page's plane and channel, where the names give them."""
    planes: list[int] | None
    channels: list[int] | None
    if found := _matches(_BRUKER, headers):
        planes, channels = _bruker_planes(found, headers), [int(match[2]) for match in found]
    elif found := _matches(_THORLABS, headers):
        planes = _varying([int(match[2]) for match in found], headers)
        channels = ["ABCD".index(match[1]) + 1 for match in found]
    else:
        planes, channels = (
            _varying([int(match[1]) for match in _matches(pattern, headers)], headers)
            for pattern in (_PLANE, _CHANNEL)
        )
    pages = [header.n_pages for header in headers]
    return (
        None if planes is None else np.repeat(planes, pages),
        None if channels is None else np.repeat(channels, pages),
    )


def _matches(pattern: re.Pattern[str], headers: Sequence[Header]) -> list[re.Match[str]]:
    """One for each file, or none."""
    found = [match for header in headers if (match := pattern.search(header.file))]
    return found if len(found) == len(headers) else []


def _varying(numbers: list[int], headers: Sequence[Header]) -> list[int] | None:
    """Counted from 1, unless they are all alike, or so many that they must count frames."""
    kinds = len(set(numbers))
    if kinds < 2 or sum(header.n_pages for header in headers) < FEWEST_FRAMES * kinds:
        return None
    from_zero = 0 in numbers
    return [number + from_zero for number in numbers]


def _bruker_planes(found: list[re.Match[str]], headers: Sequence[Header]) -> list[int] | None:
    """A cycle is a volume or a trial. It is a volume if it is too short for a movie of its own,
    and there are cycles enough for one."""
    cycles = Counter((match[1], match[2]) for match in found)
    if max(header.n_pages for header in headers) > 1 or max(cycles.values()) >= FEWEST_FRAMES:
        return None
    return _varying([int(match[3]) for match in found], headers)
