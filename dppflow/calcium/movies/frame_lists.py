"""Sets of frames, as users give them and as messages name them. Frames count from 0."""

import re
from typing import Any

import numpy as np
from scipy import ndimage

from dppflow.core.arrays import Mask
from dppflow.errors import DataError
from dppflow.io.files import failing_clearly
from dppflow.io.options import locate, open_binary, option
from dppflow.io.reading import file_name

_NAMED = 5  # stretches of frames that a message lists
_ITEM = re.compile(r"(\d+(?:\.\d*)?(?:[eE]\+?\d+)?)(?:-(\d+))?")  # NumPy and MATLAB write 3.0e+01


def listed_frames(frames: Any, n_frames: int) -> Mask:
    """The user's bad frames, as numbers from 0 or as one truth value a frame."""
    bad = np.zeros(n_frames, bool)
    if frames is None:
        return bad
    try:
        given = np.atleast_1d(sorted(frames) if isinstance(frames, set | frozenset) else frames)
    except (TypeError, ValueError):
        given = np.array([None])
    if given.dtype == bool and given.shape == bad.shape:
        return given.copy()
    if given.dtype.kind not in "iuf" or np.any(given != np.floor(given)):
        raise DataError(
            f"{option('bad_frames')} takes the numbers of frames, from 0, or a truth value for "
            f"each of the {n_frames:,} frames."
        )
    if len(outside := given[(given < 0) | (given >= n_frames)]):
        raise DataError(
            f"{option('bad_frames')} lists frame {outside[0]:g}, and the frames of this plane and "
            f"channel are 0 to {n_frames - 1}."
        )
    bad[given.astype(int)] = True
    return bad


def parse_frames(text: str, n_frames: int) -> Mask:
    """From "30-32,90", or from the path of a file that holds such text, or an array."""
    name = "The list of bad frames"
    if not re.fullmatch(r"[\d\s,;-]*", text):
        name = file_name(name, text)
        with failing_clearly(name, "a list of frames"), open_binary(locate(text)) as file:
            if text.lower().endswith(".npy"):
                return listed_frames(np.load(file, allow_pickle=False), n_frames)
            content = file.read()
            wide = content.startswith((b"\xff\xfe", b"\xfe\xff"))
            text = re.sub("#.*", "", content.decode("utf-16" if wide else "utf-8-sig"))
    bad = np.zeros(n_frames, bool)
    for item in re.findall(r'[^\s,;"]+', text):
        match = _ITEM.fullmatch(item)
        if match is None or float(match[2] or match[1]) < float(match[1]):
            raise DataError(
                f"{name} has {item[:40]!r}. Give only frames and ranges of frames, as 30-32,90."
            )
        first, last = float(match[1]), float(match[2] or match[1])
        listed_frames([first, last], n_frames)
        bad[int(first) : int(last) + 1] = True
    return bad


def stretches(frames: Mask) -> list[slice]:
    """The runs of consecutive frames."""
    return [stretch for (stretch,) in ndimage.find_objects(ndimage.label(frames)[0])]


def in_words(frames: Mask) -> str:
    """As "30-32, 90, ..."."""
    runs = stretches(frames)
    words = [
        f"{run.start}-{run.stop - 1}" if run.stop > run.start + 1 else str(run.start)
        for run in runs[:_NAMED]
    ]
    return ", ".join(words) + (", ..." if len(runs) > _NAMED else "")
