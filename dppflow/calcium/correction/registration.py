"""Rigid registration: every frame's shift, and whether the movie moves at all."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dppflow.calcium.correction.template import BLOCKS, Template, View, build_templates
from dppflow.calcium.movies.movie import Movie
from dppflow.core.arrays import Floats, Indices, Mask
from dppflow.runners.serial import Runner
from dppflow.runners.totals import Parts, Rows

_AGREED = 2.0  # pixels, beyond which two estimates of a shift simply differ
_STILL = 0.5  # pixels: a frame that is nearer than this has every pixel in its right place


@dataclass(frozen=True)
class Motion:
    shifts: Floats  # frames × (y, x): where the tissue is, from its median position
    lost: Mask  # frames that match the template nowhere within reach, and take their neighbours'
    warp: float = 0.0  # pixels (root mean square) by which a quarter of the field moves on its own
    measured: bool = True  # False unless single frames show enough of the tissue to be located

    @classmethod
    def unknown(cls, n_frames: int) -> "Motion":
        return cls(np.zeros((n_frames, 2)), np.zeros(n_frames, bool), measured=False)


def measure_motion(
    movie: Movie, sample: NDArray[Any], times: Indices, blank: Mask, bad: Mask, runner: Runner
) -> Motion:
    """Locate every frame against a template that is made from the ``sample`` at ``times``."""
    if blank.all() or len(set(times % 2)) < 2:
        return Motion.unknown(len(movie))
    view = View.of(sample, blank)
    templates = build_templates(sample, times % 2 == 1, view)
    if templates is None:
        return Motion.unknown(len(movie))
    totals = runner.sweep_rows(
        "Motion", [movie.table().values], _located, runner.share(tuple(templates)), bad
    )
    shifts, match, halves, pulls = (
        totals[key].joined() for key in ("shift", "match", "halves", "pulls")
    )
    found = (match >= view.clear) & np.all(np.abs(shifts) < view.reach, axis=1)
    found &= match >= np.median(match[~bad]) / 4
    if not found.any():
        return Motion.unknown(len(movie))
    warp = _warp(pulls[found], np.mean([each.information for each in templates], axis=0))
    centre = np.median(shifts[found], axis=0)
    if np.abs(shifts[found] - centre).max() < _STILL or not _halves_agree(halves[found]):
        return Motion(np.zeros_like(shifts), np.zeros_like(found), warp)
    frames = np.arange(len(movie))
    filled = [np.interp(frames, frames[found], along) for along in (shifts[found] - centre).T]
    return Motion(np.transpose(filled), ~found & ~bad, warp)


def _located(
    blocks: list[NDArray[Any]], rows: slice, templates: Sequence[Template], bad: Mask
) -> Parts:
    frames = blocks[0].reshape(-1, *templates[0].image.shape)
    locations = [
        templates[1 - time % 2].locate(np.zeros_like(frame) if bad[time] else frame)
        for time, frame in enumerate(frames, rows.start)
    ]
    for key in ("shift", "match", "halves", "pulls"):
        yield key, Rows([np.array([getattr(location, key) for location in locations])])


def _halves_agree(halves: Floats) -> bool:
    """Whether each half of the field predicts the other's shift better than stillness does.

    Noise and activity move the two estimates independently, and the tissue moves both.
    """
    first, second = np.moveaxis(halves - np.median(halves, axis=0), 1, 0)

    def loss(errors: Floats) -> float:
        return float(np.minimum(np.sum(errors**2, axis=1), _AGREED**2).sum())

    return 2 * loss(first - second) < loss(first) + loss(second)


def _warp(pulls: Floats, information: Floats) -> float:
    """How far the most restless quarter of the field moves once the whole is registered.

    A quarter's two diagonals have independent noise, so that their covariance is real motion.
    """
    variances, half = [], BLOCKS // 2
    chequered = np.indices((half, half)).sum(axis=0) % 2 == 0
    for y, x in np.ndindex(2, 2):
        quarter = np.s_[y * half : (y + 1) * half, x * half : (x + 1) * half]
        first, second = (
            pulls[:, quarter[0], quarter[1]][:, blocks].sum(axis=1)
            @ np.linalg.pinv(information[quarter][blocks].sum(axis=0)).T
            for blocks in (chequered, ~chequered)
        )
        products = np.sum((first - first.mean(axis=0)) * (second - second.mean(axis=0)), axis=1)
        variances.append(products.mean() - 3 * products.std() / np.sqrt(len(products)))
    return float(np.sqrt(max(*variances, 0)))
