"""Which plane and channel each page of a recording shows, and the user's choice among them."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dppflow.core.arrays import Indices, Mask
from dppflow.errors import DataError
from dppflow.io.options import option

FEWEST_FRAMES = 30


@dataclass(frozen=True)
class Header:
    """What one image file says of itself."""

    file: str
    n_pages: int
    description: str = ""  # of the first page
    software: str = ""


@dataclass(frozen=True)
class Layout:
    """For each page of the files in turn, its plane and its channel, counted from 1."""

    planes: Indices  # 0 where the focus was flying back
    channels: Indices
    source: str  # of this knowledge, for messages
    frame_rate: float | None = None  # of one plane


@dataclass(frozen=True)
class Choice:
    plane: int | None = None
    channel: int | None = None

    @classmethod
    def checked(cls, plane: Any, channel: Any) -> "Choice":
        return cls(_number("plane", plane), _number("channel", channel))

    def among(
        self, planes: Sequence[int], channels: Sequence[int], name: str, source: str = ""
    ) -> tuple[int, int]:
        """The plane and the channel to read. Where there is only one, it need not be named."""
        offers = {"plane": (self.plane, planes), "channel": (self.channel, channels)}
        by = f", by {source}" if source else ""
        for kind, (wanted, offered) in offers.items():
            if wanted is not None and wanted not in offered:
                raise DataError(
                    f"{name} has no {kind} {wanted}, but only {_listed(kind, offered)}{by}. "
                    f"Correct {option(kind)}."
                )
        undecided = {
            kind: offered
            for kind, (wanted, offered) in offers.items()
            if wanted is None and len(offered) > 1
        }
        if undecided:
            found = ", and ".join(_listed(kind, offered) for kind, offered in undecided.items())
            raise DataError(
                f"{name} has several channels or planes{by}: {found}. Choose with "
                f"{' and '.join(map(option, undecided))}."
            )
        return self.plane or planes[0], self.channel or channels[0]

    def pages(self, layout: Layout, name: str) -> tuple[Mask, int, int]:
        """The pages to read, with their plane and their channel."""
        planes, channels = (
            np.unique(labels[layout.planes > 0]).tolist()
            for labels in (layout.planes, layout.channels)
        )
        plane, channel = self.among(planes, channels, name, layout.source)
        chosen = (layout.planes == plane) & (layout.channels == channel)
        if not chosen.any():
            raise DataError(f"{name} has no frame of plane {plane} in channel {channel}.")
        return chosen, plane, channel

    def for_unnamed_axis(self, length: int, name: str, shape: Sequence[int]) -> str:
        """Whether a fourth axis without a name holds planes or channels. Only the user knows."""
        if (self.plane is None) == (self.channel is None):
            raise DataError(
                f"{name} has several channels or planes (its shape is "
                f"{' × '.join(map(str, shape))}), and does not say which. Choose one of the "
                f"{length} with either {option('plane')} or {option('channel')}."
            )
        return "channel" if self.plane is None else "plane"


def _number(name: str, value: Any) -> int | None:
    if value is None:
        return None
    whole = isinstance(value, numbers.Real) and float(value).is_integer()
    if isinstance(value, bool) or not whole or value < 1:
        raise DataError(f"{name} is {value!r}. Give a whole number: {name}s count from 1.")
    return int(value)


def _listed(kind: str, offered: Sequence[int]) -> str:
    if len(offered) == 1:
        return f"{kind} {offered[0]}"
    if len(offered) > 2 and offered[-1] - offered[0] == len(offered) - 1:
        return f"{kind}s {offered[0]} to {offered[-1]}"
    return f"{kind}s {', '.join(map(str, offered[:-1]))} and {offered[-1]}"
