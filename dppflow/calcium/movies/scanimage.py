"""ScanImage's order of pages: channels fastest, then a slice's frames, the slices, and flyback.

Since version 2016 the settings are in the tag Software, and before that in the description.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from math import inf, isfinite

import numpy as np

from dppflow.calcium.movies.layout import Header, Layout
from dppflow.core.arrays import Indices
from dppflow.errors import DataError

_SETTING = re.compile(r"^\s*(?:scanimage\.)?(?:SI\d?|state)\.([\w.]+) *= *(.*?)\s*$", re.MULTILINE)
_FRAME_NUMBER = re.compile(r"^frameNumberAcquisition *= *(\d+)", re.MULTILINE)


class _Settings:
    """Numbers by name. Names differ between versions, so the first that is present counts."""

    def __init__(self, header: Header) -> None:
        text = f"{header.software}\n{header.description}".replace("\r", "\n")
        self.texts = dict(_SETTING.findall(text))

    def numbers(self, *names: str) -> list[float]:
        for name in names:
            text = self.texts.get(name, "").replace("true", "1").replace("false", "0")
            if found := re.findall(r"-?(?:Inf|[\d.]+(?:e[-+]?\d+)?)", text):
                return [float(number) for number in found]
        return []

    def count(self, *names: str, default: int = 1) -> int:
        found = (number for name in names for number in self.numbers(name))
        return next((int(number) for number in found if isfinite(number) and number >= 1), default)

    def flag(self, *names: str, default: bool) -> bool:
        return bool(next(iter(self.numbers(*names)), default))


@dataclass(frozen=True)
class _Cycle:
    """What repeats from page to page."""

    channels: tuple[int, ...]
    planes: tuple[int, ...]  # of each saved frame of a volume; 0 for flyback
    averaged: int  # scanned frames to a saved one


def layout(headers: Sequence[Header], name: str) -> Layout | None:
    """A volume may run on from one file into the next. A new acquisition starts afresh."""
    settings = _Settings(headers[0])
    if not settings.texts:
        return None
    cycle = _cycle(settings, name)
    places: list[Indices] = []
    for header in headers:
        own = _Settings(header)
        if own.texts and _cycle(own, name) != cycle:
            raise DataError(
                f"{name} mixes recordings: {headers[0].file} and {header.file} differ in their "
                "planes or channels. Give each a folder of its own."
            )
        start = places[-1][-1] + 1 if places else 0
        if number := _FRAME_NUMBER.search(header.description):
            start = max(int(number[1]) - 1, 0) // cycle.averaged * len(cycle.channels)
        places.append(start + np.arange(header.n_pages))
    frames, channels = np.divmod(np.concatenate(places), len(cycle.channels))
    return Layout(
        np.array(cycle.planes)[frames % len(cycle.planes)],
        np.array(cycle.channels)[channels],
        "ScanImage's header",
        _frame_rate(settings, cycle),
    )


def dark_level(header: Header, channel: int) -> float:
    """The digitizer's offset, if ScanImage measured it and left it in the pixels."""
    settings = _Settings(header)
    offsets = settings.numbers("hChannels.channelOffset", "hScan2D.channelOffsets")
    taken = settings.numbers("hChannels.channelSubtractOffset", "hScan2D.channelsSubtractOffsets")
    left = channel <= min(len(offsets), len(taken)) and not taken[channel - 1]
    return offsets[channel - 1] if left else 0


def _cycle(settings: _Settings, name: str) -> _Cycle:
    saved = settings.numbers("hChannels.channelSave", "channelsSave") or [
        channel
        for channel in range(1, 5)
        if settings.count(f"acq.savingChannel{channel}", default=0)
    ]
    channels = tuple(map(int, saved or range(1, settings.count("acq.numberOfChannelsSave") + 1)))
    averaged = settings.count("hScan2D.logAverageFactor", "acqNumAveragedFrames")
    fast = settings.flag("hFastZ.enable", "fastZEnable", default=False)
    slices = settings.count(
        "hStackManager.actualNumSlices",
        "hStackManager.numSlices",
        "stackNumSlices",
        "acq.numberOfZSlices",
        "hFastZ.numFramesPerVolume",
    )
    # The number of slices keeps its last value when stacks are switched off.
    if not settings.flag("hStackManager.enable", default=True):
        return _Cycle(channels, (1,), averaged)
    each = 1
    if not fast or "hStackManager.enable" in settings.texts:
        if not fast and settings.numbers("hStackManager.framesPerSlice") == [inf]:
            return _Cycle(channels, (1,), averaged)  # the first slice never ends
        each = settings.count("hStackManager.framesPerSlice", "acqNumFrames", "acq.numberOfFrames")
    each = settings.count("hStackManager.numFramesPerVolume", default=0) // slices or each
    flyback = 0
    if fast and settings.flag("hFastZ.discardFlybackFrames", default=True):
        flyback = settings.count(
            "hFastZ.numDiscardFlybackFrames", "fastZNumDiscardFrames", default=0
        )
    totals = ("hStackManager.numFramesPerVolumeWithFlyback", "hFastZ.numFramesPerVolume")
    if total := settings.count(*totals[: 1 + fast], default=0):
        flyback = max(total - slices * each, 0)
    if slices == 1 and not flyback:
        return _Cycle(channels, (1,), averaged)
    if each % averaged or flyback % averaged:
        raise DataError(
            f"{name} was saved as averages of {averaged} frames, with {each} to a slice and "
            f"{flyback} of flyback, so its pages mix planes. It cannot be split."
        )
    planes = np.repeat(np.arange(1, slices + 1), each // averaged).tolist()
    return _Cycle(channels, (*planes, *[0] * (flyback // averaged)), averaged)


def _frame_rate(settings: _Settings, cycle: _Cycle) -> float | None:
    """Of one plane, if its frames are evenly spaced."""
    if len(cycle.planes) > 1:
        if cycle.planes.count(1) > 1:
            return None
        if volumes := settings.numbers("hRoiManager.scanVolumeRate"):
            return volumes[0]
    frames = settings.numbers("hRoiManager.scanFrameRate", "scanFrameRate", "acq.frameRate")
    return frames[0] / cycle.averaged / len(cycle.planes) if frames else None
