"""The exact scores and LD of the variants among which a round searches. A chromosome is a task."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import chdtri

from dppflow.core.arrays import Floats, Indices
from dppflow.core.compiled import kernel
from dppflow.core.finemap.ld import LD, orthonormalised
from dppflow.core.finemap.objective import Noise, Scores
from dppflow.core.finemap.prior import CisPrior
from dppflow.core.finemap.tails import skew_inflation, skewness
from dppflow.core.finemap.tuning import PANEL_CELLS, SKETCH
from dppflow.core.linalg import squares
from dppflow.core.mixed.common import CommonNoise
from dppflow.core.mixed.factors import sketching
from dppflow.routes.pairs.residuals import Panel, Singles
from dppflow.routes.pairs.variants import Genotypes, Variants


@dataclass(frozen=True)
class Known:
    """Effects in the user's units, A Vᵀ + S. A and S have a row for each column of all variants."""

    A: sparse.csr_array
    V: NDArray[Any]
    S: sparse.csr_array


@dataclass(frozen=True)
class Pool:
    variants: Indices  # of the study
    responses: Indices  # those at hand: all, or as many of the largest scores as memory allows
    scores: Scores
    sizes: Floats  # variants × width × width: from effects on whitened columns to their scores
    gains: Floats  # of all responses, as in ``Panel``
    loadings: Singles  # Λᵀ, for all responses
    freedom: Indices
    units: Singles  # if asked for: the effect that a score of one stands for, over sizes and gains

    def places(self, variants: Indices) -> Indices:
        """Of some of the study's variants, in the pool."""
        order = np.argsort(self.variants)
        return order[self.variants[order].searchsorted(variants)]

    def user_units(self, place: int, responses: Indices) -> Floats:
        """Of these responses at hand: the effect of a score of one, on a column of norm one."""
        units = self.units[self.scores.ld.columns([place])][:, responses].mean(axis=0)
        return np.asarray(units / self.gains[self.responses[responses]])


@dataclass(frozen=True)
class _Block:
    z: Singles
    units: Singles
    ld: Singles
    sizes: Floats
    sketch: Singles


def score_pool(
    variants: Variants,
    genotypes: Genotypes,
    noise: CommonNoise,
    panels: Iterable[Panel],
    known: Known,
    prior: CisPrior,
    inflation: Floats,
    *,
    units: bool = False,
) -> Pool:
    """``inflation`` is the variance of the typical marker's score with each factor."""
    runner, width = variants.study.runner, variants.width
    n, m = variants.study.problem.Y.shape
    # LD between chromosomes is chance. Among many samples, the next round's residuals mend it.
    homes = variants.chromosomes[genotypes.variants] * (n > SKETCH)
    groups = [genotypes.variants[homes == home] for home in np.unique(homes)]
    handles = [runner.share(genotypes.take(each)) for each in groups]
    common, room = runner.share(noise), max(2 * PANEL_CELLS // len(homes) // width, 1024)
    room = room if units else min(room, 2**14)
    columns = [genotypes.columns(each) for each in groups]
    blocks, kept, along, wholes = list[_Block](), list[NDArray[Any]](), 0.0, []
    for panel in panels:
        side, V = runner.share(panel), known.V[panel.responses]
        S = known.S[:, panel.responses]
        calls = [
            (handle, common, side, Known(known.A[at], V, S[at]), not blocks, units)
            for handle, at in zip(handles, columns, strict=True)
        ]
        found = runner.map("Scoring loci", _score_block, calls)
        blocks, z = blocks or found, np.vstack([each.z for each in found])
        loadings = panel.loadings * np.sqrt(inflation, dtype=np.float32)
        along = along + (z @ loadings).astype(float)
        wholes.append((panel.gains, loadings, panel.freedom))
        sketch = sketching(n, SKETCH // 4) @ panel.values.T
        sketch /= np.sqrt(noise.whitening.freedom, dtype=np.float32)
        stretch = np.vstack([each.units for each in found])
        new: list[NDArray[Any]] = [panel.responses[None], z, sketch, stretch]
        kept = [np.hstack(both) for both in zip(kept, new, strict=True)] if kept else new
        if kept[0].size > room:
            largest = np.maximum(kept[1].max(axis=0), -kept[1].min(axis=0))
            best = np.sort(np.argsort(-largest, kind="stable")[:room])
            kept = [each[:, best] for each in kept]
    (responses,), z, sketch, stretch = kept
    gains, loadings, freedom = map(np.concatenate, zip(*wholes, strict=True))
    strengths, rotation = np.linalg.eigh(loadings.T.astype(float) @ loadings)
    loadings, root = loadings @ rotation.astype(np.float32), np.sqrt(1 + strengths)
    W = np.hstack([loadings[responses].T, -np.eye(len(root))]) / root[:, None]
    chosen = np.concatenate(groups)
    scores = Scores(
        np.pad(z, ((0, 0), (0, len(root)))),
        along @ rotation / root,
        LD(tuple(each.ld for each in blocks), width),
        variants.places[chosen],
        np.hstack([each.sketch for each in blocks]),
        Noise(W, m, variants.count, variants.study.response_coordinates[responses], prior, sketch),
    )
    sizes = np.concatenate([each.sizes for each in blocks])
    return Pool(chosen, responses, scores, sizes, gains, loadings, freedom, stretch)


def factor_inflation(typical: Genotypes | None, noise: CommonNoise) -> Floats:
    """Genomic control. A factor may follow ancestry or families more than the responses do."""
    F = noise.white_factors
    if typical is None or not F.size:
        return np.ones(F.shape[1])
    parts = (noise.whitening(X) for _, X in typical.in_parts(dtype=np.float32))
    scores = np.vstack([np.square(X.T @ F) / np.maximum(squares(X), 1e-30)[:, None] for X in parts])
    medians = np.median(scores, axis=0) * noise.whitening.freedom / chdtri(1, 0.5)
    return np.maximum(medians - 0.25, 1.0)  # with 100 independent markers, chance adds so much


def _score_block(
    genotypes: Genotypes,
    noise: CommonNoise,
    panel: Panel,
    known: Known,
    first: bool,
    units: bool,
) -> _Block:
    whitening, width, uneven = noise.whitening, genotypes.width, panel.uneven
    F, root = noise.white_factors.astype(np.float32), np.sqrt(whitening.freedom)
    count, n = len(genotypes.variants), len(F)
    rows, sizes = np.empty((count * width, n), np.float32), np.empty((count, width, width))
    skews, parts = np.zeros(len(rows)), np.ones((2, len(rows)))
    spread = np.ones((len(rows), len(panel.variances)), np.float32)
    for some, X in genotypes.in_parts(dtype=np.float32):
        at = genotypes.columns(some)
        white, sizes[some] = orthonormalised(whitening(X), width, squares(X))
        rows[at] = white.T
        skews[at] = skewness(np.ascontiguousarray(X.T)) / np.sqrt(n) * (width == 1)
        if not whitening.kinship.trivial:
            parts[:, at] = whitening.variance_parts(np.square(white))
        if uneven.any():
            weights = np.square(whitening.back(white))
            spread[at] = (
                weights.T @ panel.variances.T / np.maximum(weights.sum(axis=0), 1e-30)[:, None]
            )

    # The effects that were taken off are put back, through the same LD that the search will use.
    A, V, S = known.A, known.V, known.S
    used = np.flatnonzero(np.diff(A.indptr) + np.diff(S.indptr))
    used = genotypes.columns(np.unique(used // width))
    ld = rows @ rows.T if first else rows[:0]
    gaps = ((panel.n_missing > 0) & ~panel.discrete)[uneven] & (whitening.contexts is None)
    z = rows @ panel.values.T
    if len(used):
        links = (ld[:, used] if first else rows @ rows[used].T).reshape(len(rows), -1, width)
        links = np.einsum("cva,vab->cvb", links, sizes[used[::width] // width])
        links = links.reshape(len(rows), -1)
        fit = ((links @ A[used]).astype(np.float32) @ V.T + links @ S[used]) * panel.gains
        fit[:, uneven] *= np.where(gaps, spread, 1.0)
        z += fit

    free = 1 - np.square(whitening.basis).sum(axis=1) - np.square(F).sum(axis=1)
    shares = np.stack([1 - panel.heritability, panel.heritability])
    shares = shares / (whitening.variance_parts(free / free.sum()) @ shares)
    variances = parts.T.astype(np.float32) @ shares.astype(np.float32)
    # A discrete response's own squares give a variance that holds whatever its law, if it is large.
    variances[:, uneven] *= np.maximum(spread, np.where(panel.discrete[uneven], 1.0, 0.05))
    stretch = _tame(z, np.maximum(variances, 1e-6, out=variances), skews, panel.skews)
    if units:
        stretch[:, uneven] /= np.where(gaps, np.maximum(spread, 0.05), 1.0)
    G = rows @ F * root
    G /= np.sqrt(
        skew_inflation(G * np.outer(skews, skewness(np.ascontiguousarray(noise.factors.T))))
    )
    z += G.astype(np.float32) @ panel.loadings.T
    sketch = sketching(n, SKETCH // 4) @ rows.T if first else rows[:0]
    return _Block(z, stretch if units else z[:0], ld, sizes, sketch)


@kernel
def _tame(z: Singles, variances: Singles, of_rows: Floats, of_columns: Floats) -> Singles:
    """Divide the scores by their deviations, widened for skew. Those replace the variances."""
    for i in range(z.shape[0]):
        for j in range(z.shape[1]):
            deviation = np.sqrt(variances[i, j])
            u = z[i, j] / deviation * of_rows[i] * of_columns[j]
            if u > 1e-3:
                deviation *= np.sqrt(1 + u / 3 if u < 0.05 else skew_inflation(u))
            z[i, j] /= deviation
            variances[i, j] = deviation
    return variances
