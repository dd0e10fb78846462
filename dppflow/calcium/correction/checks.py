"""What rigid shifts cannot mend, in words for the user."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from dppflow.calcium.correction.registration import Motion
from dppflow.calcium.correction.shifting import Image
from dppflow.calcium.movies.frame_lists import in_words
from dppflow.io.options import option

_WARP = 0.5  # pixels
_SAME_TISSUE = 0.7  # correlation of the start's fine structure with the end's, free of noise
_RELIABLE = 0.3  # correlation of two images of the same time, under which nothing can be said
_PERIODIC = 0.4  # share of the changes between frames that recurs
_POOL = 4


def motion_notes(motion: Motion) -> list[str]:
    notes = []
    if motion.warp > _WARP:
        notes.append(
            f"Parts of the field move against one another, by {motion.warp:.1f} pixels or more, "
            "which rigid shifts cannot mend. Cells there may be split or missed. Register the "
            "movie with a non-rigid method first."
        )
    if motion.lost.any():
        notes.append(
            f"{motion.lost.sum():,} frame(s) could not be registered ({in_words(motion.lost)}, "
            "from 0): they are blank, out of focus or too far away. They were given the shifts "
            "of their neighbours."
        )
    return notes


def focus_notes(start: Sequence[Image], end: Sequence[Image]) -> list[str]:
    """Compare two independent mean images of the start with two of the end."""
    images = np.array([*start, *end])
    seen = ~np.isnan(images).any(axis=0)
    inside = ndimage.binary_erosion(seen, iterations=4)
    images = np.where(seen, images, 0)
    fine = ndimage.gaussian_filter(images, (0, 1, 1)) - ndimage.gaussian_filter(images, (0, 3, 3))
    if inside.sum() < 2 or not fine[:, inside].std(axis=1).all():
        return []
    signs = np.sign(fine[:, inside])  # so that no cell weighs much, however it fires
    likeness = np.sin(np.pi / 2 * signs @ signs.T / inside.sum())  # of normal values
    if min(likeness[0, 1], likeness[2, 3]) < _RELIABLE:
        return []
    kept = likeness[:2, 2:].mean() / np.sqrt(likeness[0, 1] * likeness[2, 3])
    if kept >= _SAME_TISSUE:
        return []
    return [
        f"The tissue at the end of the movie is unlike that at its start (correlation {kept:.2f}). "
        "If the focus drifted, or recordings were joined, no shift mends it, and traces will mix "
        "cells. Analyse the parts separately."
    ]


def interleaving_notes(frames: Sequence[Image]) -> list[str]:
    """Planes that no metadata declare show as frames that are unlike the next, and recur."""
    height, width = (side // _POOL for side in frames[0].shape)
    pooled = np.array(
        [
            frame[: height * _POOL, : width * _POOL]
            .reshape(height, _POOL, width, _POOL)
            .mean(axis=(1, 3), dtype=float)
            .ravel()
            for frame in frames
        ]
    )
    pooled = pooled[:, ~np.isnan(pooled).any(axis=0)]
    pooled -= pooled.mean(axis=0)
    gram = pooled @ pooled.T
    if not gram.any():
        return []
    likeness = [np.diag(gram, lag).mean() / np.diag(gram).mean() for lag in range(len(gram))]
    for period in range(2, len(gram) // 4 + 1):
        if min(likeness[period], likeness[2 * period]) > max(likeness[1], 0) + _PERIODIC:
            return [
                f"The frames repeat in a cycle of {period}, as interleaved planes or channels do, "
                "and the file does not declare any. If they are, give the frames of one alone, or "
                f"reshape the array to time × {period} × y × x and choose with {option('plane')}."
            ]
    return []
