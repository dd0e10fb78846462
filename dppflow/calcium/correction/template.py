"""The still image that frames are registered to, and where a frame lies against it.

A frame is the template, shifted, plus noise and activity with the power spectrum N. The
likelihood of a shift is then the cross-correlation weighted by 1 / N, which discounts the broad
changes that activity makes. N and the template's own spectrum are measured on the movie.
"""

from dataclasses import dataclass
from functools import cached_property
from math import log, sqrt
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from dppflow.calcium.correction.shifting import Image, mean_of_seen, shifted
from dppflow.core.arrays import Floats, Indices, Mask

Spectrum = NDArray[np.complex64]

BLOCKS = 4  # along each side, whose own displacements show motion that is not rigid
_TAPER = 4  # pixels over which an image fades at its edges
_CLIPPED = 0.005  # share of the values at each end: flashes, hot pixels, the brightest transients
_RINGS = 24  # of a radial spectrum
_ROUNDS = 8
_SETTLED = 0.1  # pixels
_MARGIN = 1.5  # standard deviations above the highest match that noise is expected to give


@dataclass(frozen=True)
class View:
    """How frames are seen for registration."""

    blank: Mask  # pixels that show no tissue
    low: float
    high: float

    @classmethod
    def of(cls, sample: NDArray[Any], blank: Mask) -> "View":
        values = sample[:: max(len(sample) // 16, 1), ~blank].astype(float)
        return cls(blank, *np.quantile(values, [_CLIPPED, 1 - _CLIPPED]).tolist())

    def image(self, frame: NDArray[Any]) -> Image:
        """Without the means of its rows and columns, which hold stripes and filled borders."""
        image = np.subtract(frame, self.low, out=np.empty(frame.shape, "f4"), casting="same_kind")
        image = image.clip(0, self.high - self.low) / np.float32(self.high - self.low or 1)
        if self.blank.any():
            image[self.blank] = image[~self.blank].mean()
        image -= image.mean(axis=1, keepdims=True)
        image -= image.mean(axis=0)
        image[self.blank] = 0
        return image

    @cached_property
    def padded(self) -> tuple[int, ...]:
        return tuple(fft.next_fast_len(side, real=True) for side in self.blank.shape)

    @cached_property
    def reach(self) -> tuple[int, ...]:
        """The largest shift that is sought along each axis."""
        return tuple(min(side // 4, max(side // 10, 32)) for side in self.blank.shape)

    @cached_property
    def frequencies(self) -> tuple[Floats, Floats]:
        """Down and across, in radians a pixel."""
        down, across = fft.fftfreq(self.padded[0]), fft.rfftfreq(self.padded[1])
        return 2 * np.pi * down[:, None], 2 * np.pi * across[None]

    @cached_property
    def taper(self) -> Image:
        edges = (np.minimum(np.arange(side), np.arange(side)[::-1]) for side in self.blank.shape)
        ramps = [np.sin(np.pi / 2 * np.minimum((edge + 0.5) / _TAPER, 1)) ** 2 for edge in edges]
        return np.outer(*ramps).astype(np.float32)

    @cached_property
    def clear(self) -> float:
        """The match, in standard deviations of the noise, from which a frame is located."""
        return sqrt(2 * log(np.prod(2 * np.array(self.reach) + 1))) + _MARGIN

    def spectrum(self, image: Image) -> Spectrum:
        return fft.rfft2(image * self.taper, self.padded)

    def back(self, spectrum: Spectrum) -> Image:
        return fft.irfft2(spectrum, self.padded)[: len(self.blank), : self.blank.shape[1]]

    def surface(self, product: Spectrum) -> Image:
        """The cross-correlation at each shift within reach, from a product of spectra."""
        down, across = (np.arange(-reach, reach + 1) for reach in self.reach)
        return fft.irfft(fft.ifft(product, axis=0)[down], self.padded[1])[:, across]

    def peak(self, surface: Image) -> Floats:
        """The shift at which a surface is highest, by a parabola along each axis."""
        y, x = np.unravel_index(np.argmax(surface), surface.shape)
        shift = np.array([y, x], float) - self.reach
        for axis, (line, top) in enumerate(((surface[:, x], y), (surface[y], x))):
            if 0 < top < len(line) - 1:
                before, here, after = line[top - 1 : top + 2].tolist()
                shift[axis] += (after - before) / (2 * (2 * here - before - after) or 1)
        return shift


@dataclass(frozen=True)
class Location:
    shift: Floats  # y, x
    match: float  # in standard deviations of the noise
    halves: Floats  # 2 × 2: the shift by each half of the field alone
    pulls: Floats  # BLOCKS × BLOCKS × 2: each block's gradient of the likelihood at ``shift``


@dataclass(frozen=True)
class Template:
    view: View
    image: Image
    halves: Spectrum  # 2 × frequencies: the conjugate matched filters, for unit noise together
    slopes: Image  # 2 × y × x: the weighted template's derivatives
    information: Floats  # BLOCKS × BLOCKS × 2 × 2: each block's Hessian of the likelihood

    @classmethod
    def of(cls, view: View, image: Image, weights: Image, noise: Image) -> "Template":
        spectrum = view.spectrum(image)
        weighted = spectrum * weights
        matched = view.back(weighted) / np.float32(_null_sd(view, weighted, noise))
        longer = int(np.argmax(image.shape))
        first = np.indices(image.shape)[longer] < image.shape[longer] // 2
        halves = np.conj([fft.rfft2(matched * side, view.padded) for side in (first, ~first)])
        slopes, plain = (
            np.array([view.back(1j * along * each) for along in view.frequencies], np.float32)
            for each in (weighted, spectrum)
        )
        slopes *= view.taper**2  # the taper's own slope is no part of the tissue
        # A cell that a block's edge cuts would seem to move whenever it brightens.
        gains = _block_sums(slopes * image) / np.maximum(_block_sums(image**2), 1e-30)
        for axis in (-1, -2):
            gains = np.repeat(gains, np.diff(_block_edges(image.shape[axis])), axis)
        slopes -= gains * image
        information = np.moveaxis(_block_sums(slopes[:, None] * plain), (0, 1), (2, 3))
        return cls(view, image, halves, slopes, information)

    def locate(self, frame: NDArray[Any]) -> Location:
        """The correlation's peak, refined by Gauss–Newton steps on the part that overlaps."""
        image = self.view.image(frame)
        spectrum = self.view.spectrum(image)
        surfaces = [self.view.surface(spectrum * half) for half in self.halves]
        whole = surfaces[0] + surfaces[1]
        shift = self.view.peak(whole)
        inverse = np.linalg.pinv(self.information.sum(axis=(0, 1)))
        for _ in range(3):
            misfit = self.image - shifted(image, shift)
            misfit[np.isnan(misfit)] = 0
            pulls = np.moveaxis(_block_sums(self.slopes * misfit), 0, 2)
            step = np.clip(inverse @ pulls.sum(axis=(0, 1)), -1, 1)
            shift, pulls = shift + step, pulls - self.information @ step
            if np.abs(step).max() < 2 * _SETTLED:
                break
        halves = np.array([self.view.peak(surface) for surface in surfaces])
        return Location(shift, float(whole.max()), halves, pulls)


def build_templates(sample: NDArray[Any], odd: Mask, view: View) -> list[Template] | None:
    """The templates of the even and of the odd frames; None if no still image is in nearly all.

    A frame is only ever matched to the other template, which holds none of its noise.
    """
    spectra = np.array([view.spectrum(view.image(frame)) for frame in sample])
    groups = np.flatnonzero(~odd), np.flatnonzero(odd)
    shifts, matches = np.zeros((len(sample), 2)), np.zeros(len(sample))
    for _ in range(_ROUNDS):
        before = shifts.copy()
        means, weights, noise = _spectra(view, spectra, shifts, groups)
        for group, other in zip(groups, groups[::-1], strict=True):
            mean = means[1] if group is groups[0] else _mean(view, spectra, shifts, other)
            matched = np.conj(mean * weights) / np.float32(_null_sd(view, mean * weights, noise))
            for frame in group:
                surface = view.surface(spectra[frame] * matched)
                shifts[frame], matches[frame] = view.peak(surface), surface.max()
        shifts -= np.median(shifts, axis=0)
        if np.quantile(np.abs(shifts - before), 0.9) < _SETTLED:
            break
    # Cells that show only while they fire would be shifted onto one another. Their match comes
    # and goes, whereas that of tissue is steady.
    weak, typical = np.quantile(matches, [0.25, 0.5])
    if weak < max(view.clear, typical / 2):
        return None
    _, weights, noise = _spectra(view, spectra, shifts, groups)
    templates = []
    for group in groups:
        fair = group[matches[group] >= min(typical / 2, matches[group].max())]
        image = mean_of_seen(shifted(view.image(sample[frame]), shifts[frame]) for frame in fair)
        templates.append(Template.of(view, np.nan_to_num(image), weights, noise))
    return templates


def _aligned(view: View, spectrum: Spectrum, shift: Floats) -> Spectrum:
    for along, distance in zip(view.frequencies, shift, strict=True):
        spectrum = spectrum * np.exp(1j * along * distance).astype(np.complex64)
    return spectrum


def _mean(view: View, spectra: Spectrum, shifts: Floats, frames: Indices) -> Spectrum:
    total = np.zeros_like(spectra[0])
    for frame in frames:
        total += _aligned(view, spectra[frame], shifts[frame])
    return total / np.float32(len(frames))


def _spectra(
    view: View, spectra: Spectrum, shifts: Floats, groups: tuple[Indices, Indices]
) -> tuple[list[Spectrum], Image, Image]:
    """Each group's mean, the weight of each frequency, and N."""
    radius = np.minimum(np.hypot(*view.frequencies) / np.pi, 1)
    rings = np.minimum(np.sqrt(radius) * _RINGS, _RINGS - 1).astype(int).ravel()
    sizes = np.bincount(rings, minlength=_RINGS)

    def radial(values: NDArray[Any]) -> Floats:
        return np.bincount(rings, values.ravel(), _RINGS)[sizes > 0] / sizes[sizes > 0]

    means = [_mean(view, spectra, shifts, group) for group in groups]
    still = radial((means[0] * means[1].conj()).real)
    power = np.mean([radial(np.abs(spectrum) ** 2) for spectrum in spectra], axis=0)
    noise = np.maximum(power - np.maximum(still, 0), 1e-4 * power + 1e-20)
    # What is still at the finest scale is the sensor's own pattern, which is white and stays put.
    tissue = np.maximum(still - max(still[-1], 0), 0)
    trusted = tissue / (np.maximum(still, 0) + 2 * noise / len(spectra))  # Wiener's factor
    weights, noise = (
        np.interp(radius, radial(radius), each).astype(np.float32)
        for each in (trusted / noise, noise)
    )
    return means, weights, noise


def _null_sd(view: View, matched: Spectrum, noise: Image) -> float:
    """The standard deviation of a filter's correlation with noise alone."""
    variance = 2 * np.sum(np.abs(matched) ** 2 * noise, dtype=float)  # half the plane is stored
    return sqrt(variance) / float(np.prod(view.padded)) or 1.0


def _block_edges(length: int) -> Indices:
    return np.arange(BLOCKS + 1) * length // BLOCKS


def _block_sums(images: Image) -> Floats:
    for axis in (-1, -2):
        images = np.add.reduceat(images, _block_edges(images.shape[axis])[:-1], axis)
    return images.astype(float)
