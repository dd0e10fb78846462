"""Passes over Y less the map's effects: for the noise that it has, and for what is then left."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import softmax

from dppflow.core.arrays import Floats, Indices, Mask, as_floats
from dppflow.core.association.terms import Terms
from dppflow.core.columns import check_finite
from dppflow.core.finemap.tails import skewness
from dppflow.core.finemap.tuning import PANEL_CELLS, SKETCH
from dppflow.core.linalg import orthonormal, squares, unit, without
from dppflow.core.mixed.common import CommonNoise, Whitening, heritability_distribution
from dppflow.core.mixed.factors import (
    Spectrum,
    carriers,
    most_factors,
    sample_scales,
    sketching,
)
from dppflow.core.mixed.kinship import HERITABILITIES
from dppflow.core.mixed.null import LEAST_FREEDOM, ROUNDING
from dppflow.core.mixed.robust import is_discrete, winsorised, working_responses
from dppflow.core.mixed.tuning import FEWEST_CARRIERS, UNIQUENESS
from dppflow.routes.pairs.columns import joined, mask
from dppflow.routes.pairs.opening import Study
from dppflow.routes.pairs.variants import Genotypes, Variants
from dppflow.runners.totals import Parts, Rows

Singles = NDArray[np.float32]


@dataclass(frozen=True)
class Offsets:
    """What known effects add to the responses: T Vᵀ, and some variants' columns times S."""

    T: Floats
    V: NDArray[Any]
    loci: Genotypes
    S: sparse.csc_array

    def of(self, responses: Indices) -> Floats:
        values, S = self.T @ self.V[responses].T, self.S[:, responses].tocsr()
        used = np.unique(np.flatnonzero(np.diff(S.indptr)) // self.loci.width)
        for some, design in self.loci.in_parts(used):
            values += design @ S[self.loci.columns(some)]
        return values


@dataclass(frozen=True)
class Panel:
    """Some responses less their offsets and factors, whitened, in units of their noise.

    Each array has a row a response. One that cannot be tested has zeros.
    """

    responses: Indices
    values: Singles
    loadings: Singles  # on factors of variance one
    gains: Floats  # the z that an effect of one has, on a whitened column of norm one
    freedom: Indices
    n_missing: Indices
    heritability: Floats
    skews: Floats
    discrete: Mask
    uneven: Mask  # discrete, incomplete, or with more variance in some contexts
    variances: Singles  # each sample's, over their mean, for just the uneven responses

    def in_parts(self, width: int) -> Iterator["Panel"]:
        before = np.r_[0, np.cumsum(self.uneven)]
        for start in range(0, len(self.responses), width):
            stop = min(start + width, len(self.responses))
            parts = {name: values[start:stop] for name, values in vars(self).items()}
            parts["variances"] = self.variances[before[start] : before[stop]]
            yield Panel(**parts)


def learn_noise(
    study: Study, noise: CommonNoise, offsets: Offsets, count: int | None
) -> CommonNoise:
    """The next estimate, with so many factors, or else with those that stand clear."""
    (n, m), old = study.problem.Y.shape, noise.whitening
    wanted = most_factors(old.freedom, m) if count is None else count
    if not wanted and old.kinship.trivial:
        return noise
    job = [study.runner.share(each) for each in (study.problem.Y.missing, offsets, noise)]
    found = _sweep(study, "Learning the noise", _noise_block, *job, m, bool(wanted))
    scale, factors, strengths = old.scale, np.zeros((n, 0)), np.zeros(0)
    if wanted:
        free = min(old.freedom, SKETCH)
        if "gram" in found:
            spectrum = Spectrum.of_gram(found["gram"], free, m)
        else:
            spectrum = Spectrum.of_responses(found["sketch"].T.astype(float), free)
        wanted = min(wanted, free - LEAST_FREEDOM, m)
        if count is None:
            wanted = spectrum.count_factors(image=study.problem.Y.space is not None)
        vectors, strengths = spectrum.vectors[:, :wanted], spectrum.values[:wanted]
        if n <= SKETCH:
            vectors = sketching(n, SKETCH).T @ vectors
        elif wanted:
            vectors = _sweep(study, "Scoring factors", _factors_block, *job, vectors)["factors"]
        factors = old.undo(vectors) if wanted else factors
        # One that few samples carry is their own noise, which their scales take.
        kept = (carriers(factors) >= min(2 * FEWEST_CARRIERS, n / 8)) | (count is not None)
        kept &= strengths > ROUNDING * m
        factors, strengths = factors[:, kept], strengths[kept]
        if len(noise.strengths) or not len(strengths):
            left = (1 - np.square(noise.basis).sum(axis=1)) * found["observed"]
            variances = found["variances"] / np.where(left > 0.1 * m, left, np.nan) / scale**2
            # None counts for more than two: an imputed sample has little variance or information.
            scale = sample_scales(variances, spectrum.independent_responses(wanted))
            scale = np.minimum(scale, np.sqrt(2))
    shares = old.heritabilities
    if len(found.get("likelihoods", ())):
        shares = heritability_distribution(found["likelihoods"].T)
    return CommonNoise(replace(old, scale=scale, heritabilities=shares), factors, strengths)


def hidden_factors(study: Study, count: int | None) -> Floats:
    """For a scan: so many of the responses' leading components, or those that stand clear."""
    variants = Variants(study, Terms())
    m, none = study.problem.Y.shape[1], variants.fetch(np.arange(0))
    offsets = Offsets(np.zeros((len(study.Z), 0)), np.zeros((m, 0)), none, sparse.csc_array((0, m)))
    return first_noise(study, Whitening.plain(study.Z, study.kinship(None)), offsets, count).factors


def first_noise(
    study: Study, whitening: Whitening, offsets: Offsets, count: int | None
) -> CommonNoise:
    """Before any locus is known. Factors, samples' variances and heritability come in turn."""
    noise = CommonNoise(whitening, np.zeros((len(study.Z), 0)), np.zeros(0))
    for step in range(4):
        before, noise = noise, learn_noise(study, noise, offsets, count)
        if noise is before or (step and noise.whitening.is_near(before.whitening)):
            break
    return noise


def panels(
    study: Study, noise: CommonNoise, offsets: Offsets, responses: Indices | None = None
) -> Iterator[Panel]:
    """These responses, or all, a few megabytes at a time."""
    n, m = study.problem.Y.shape
    responses = np.arange(m) if responses is None else responses
    job = [study.runner.share(each) for each in (study.problem.Y.missing, offsets, noise)]
    for start in range(0, len(responses), width := panel_width(n)):
        wanted = responses[start : start + width]
        found = _sweep(study, "Reading Y", _panel_block, *job, wanted, only=mask(wanted, m))
        yield Panel(**found)


def panel_width(n: int) -> int:
    """Each panel costs a pass over X, which fewer than some hundred responses do not repay."""
    return max(PANEL_CELLS // n, min(512, 8 * PANEL_CELLS // n), 1)


def for_factors(Y: Floats, offsets: Floats) -> Floats:
    """Responses as they count towards the factors, before whitening."""
    return winsorised((Y - offsets).T, is_discrete(Y)).T


def _sweep(
    study: Study, label: str, step: Any, *job: Any, only: Mask | None = None
) -> dict[str, Any]:
    return joined(study.runner.sweep_columns(label, study.problem.Y.values, step, *job, only=only))


def _read(block: NDArray[Any], responses: Indices, missing: int | None) -> Floats:
    if block.dtype.kind == "f":
        check_finite(block, 0, responses, "Y")
    return as_floats(block, missing)


def _standardised(centred: Floats, noise: CommonNoise) -> Floats:
    white = noise.whitening(centred)
    return unit(white * (squares(white) > ROUNDING * squares(centred)))[0]


def _noise_block(
    block: NDArray[Any],
    columns: slice,
    missing: int | None,
    offsets: Offsets,
    noise: CommonNoise,
    m: int,
    factors: bool,
) -> Parts:
    responses, whitening = np.arange(columns.start, columns.stop), noise.whitening
    Y = _read(block, responses, missing)
    centred, gaps = for_factors(Y, offsets.of(responses)), np.isnan(Y)
    scaled = centred * whitening.scale[:, None]
    left = without(noise.basis, scaled)
    sizes = squares(left)
    tested = sizes > ROUNDING * squares(scaled)
    if not whitening.kinship.trivial:
        some = tested & (responses % (m // 512 + 1) == 0)
        rotated = map(whitening.kinship.rotate, (left[:, some], noise.basis))
        yield "likelihoods", Rows([whitening.kinship.log_likelihoods(*rotated).T])
    if factors:
        left[gaps] = 0.0
        weights = tested * np.count_nonzero(~gaps, axis=0) / np.where(tested, sizes, 1.0)
        yield "variances", np.square(left) @ weights
        yield "observed", ~gaps @ tested.astype(float)
        sketch = sketching(len(Y), SKETCH) @ _standardised(centred, noise)
        if m > len(sketch):
            yield "gram", sketch @ sketch.T
        else:
            yield "sketch", Rows([sketch.T])


def _factors_block(
    block: NDArray[Any],
    columns: slice,
    missing: int | None,
    offsets: Offsets,
    noise: CommonNoise,
    vectors: Floats,
) -> Parts:
    responses = np.arange(columns.start, columns.stop)
    E = _standardised(for_factors(as_floats(block, missing), offsets.of(responses)), noise)
    yield "factors", E @ ((sketching(len(E), SKETCH) @ E).T @ vectors)


def _panel_block(
    block: NDArray[Any],
    columns: slice,
    missing: int | None,
    offsets: Offsets,
    noise: CommonNoise,
    wanted: Indices,
) -> Parts:
    responses = wanted[slice(*wanted.searchsorted([columns.start, columns.stop]))]
    Y = _read(block[:, responses - columns.start], responses, missing)
    panel = _panel(responses, Y, offsets.of(responses), noise)
    for each in fields(Panel):
        yield each.name, Rows([getattr(panel, each.name)])


def _panel(responses: Indices, Y: Floats, offsets: Floats, noise: CommonNoise) -> Panel:
    whitening, F, discrete = noise.whitening, noise.white_factors, is_discrete(Y)
    working = working_responses(Y - offsets, discrete, whitening.scale, noise.basis, F.shape[1])
    white, free = whitening.of_scaled(working.values), whitening.freedom
    loadings, whole = F.T @ white, squares(white)
    white -= F @ loadings
    share = np.maximum(working.freedom, 0) / (free - F.shape[1])
    total = whole + squares(offsets) * np.mean(whitening.gains**2)
    tested = (working.freedom >= LEAST_FREEDOM) & (total > ROUNDING * squares(working.values))
    tested &= np.fmin.reduce(Y, axis=0) < np.fmax.reduce(Y, axis=0)
    # A response helped to make its own factors, which took this share of its noise.
    leverage = np.square(loadings).T @ (1 / noise.strengths) / np.maximum(whole, 1e-300)
    variance = np.maximum(squares(white) / (1 - leverage.clip(max=0.5)), UNIQUENESS * share * total)
    weights = tested / np.sqrt(np.where(tested, variance, 1.0) / free)

    scaled, heritability = without(noise.basis, working.values), np.zeros(len(responses))
    if not whitening.kinship.trivial:
        # A likelihood's rounding grows with n, so single precision serves small studies alone.
        own = unit(scaled)[0].astype(np.float32) if len(Y) <= SKETCH else scaled
        logs = whitening.kinship.log_likelihoods(*map(whitening.kinship.rotate, (own, noise.basis)))
        logs += np.log(whitening.heritabilities + 1e-300)[:, None]
        heritability = HERITABILITIES @ softmax(logs, axis=0)
    n_missing = np.count_nonzero(np.isnan(Y), axis=0)
    uneven = discrete | (n_missing > 0) | (whitening.contexts is not None)
    variances = np.where(discrete[uneven], np.square(scaled[:, uneven] + offsets[:, uneven]), 1.0)
    if whitening.contexts is not None:
        shapes = orthonormal(
            np.hstack([np.ones((len(Y), 1)), whitening.contexts, whitening.contexts**2])
        )
        fit = shapes @ (shapes.T @ np.square(scaled[:, ~discrete]))
        variances[:, ~discrete] = np.maximum(fit, 0.01 * fit.mean(axis=0))
    variances[np.isnan(Y[:, uneven])] = 0.0
    return Panel(
        responses,
        (white * weights).T.astype(np.float32, order="C"),
        (loadings * share * weights / np.sqrt(free)).T.astype(np.float32),
        share * weights,
        working.freedom,
        n_missing,
        heritability,
        skewness(np.ascontiguousarray(scaled.T)),
        discrete,
        uneven,
        (variances / np.maximum(variances.mean(axis=0), 1e-300)).T.astype(np.float32),
    )
