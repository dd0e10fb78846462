"""The exact scores and LD of the variants among which a round searches."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import chdtri

from dppflow.core.arrays import BLOCK_CELLS, Floats, Indices
from dppflow.core.association.tails import Laws
from dppflow.core.compiled import kernel
from dppflow.core.finemap.ld import LD, orthonormalised
from dppflow.core.finemap.objective import Noise, Scores
from dppflow.core.finemap.prior import CisPrior
from dppflow.core.finemap.tails import likelihood_stretch, skew_inflation, skewness, tail_inflations
from dppflow.core.finemap.tuning import HIT, PANEL_CELLS, SEARCHED, SKETCH, SURE
from dppflow.core.linalg import squares
from dppflow.core.mixed.common import CommonNoise, Whitening
from dppflow.core.mixed.factors import sketching
from dppflow.routes.pairs.residuals import Panel, Singles
from dppflow.routes.pairs.variants import Genotypes, Variants

_LEAST = 0.05  # of the usual variance, that a score is granted where few of its carriers are seen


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
    units: Singles  # if final: the effect that a score of one stands for, over sizes and gains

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
    final: bool = False,
) -> Pool:
    """``inflation`` is the variance of the typical marker's score with each factor.

    The search takes likelihood ratios, and the ``final`` scores are in proportion to the effects.
    """
    runner, width = variants.study.runner, variants.width
    n, m = variants.study.problem.Y.shape
    # LD between chromosomes is chance. Among many samples, the next round's residuals mend it.
    homes = variants.chromosomes[genotypes.variants] * (n > SKETCH)
    groups = [genotypes.variants[homes == home] for home in np.unique(homes)]
    handles = [runner.share(genotypes.take(each)) for each in groups]
    common, room = runner.share(noise), max(2 * PANEL_CELLS // len(homes) // width, 1024)
    room = room if final else min(room, SEARCHED)
    columns = [genotypes.columns(each) for each in groups]
    step = max(2 * BLOCK_CELLS // max(map(len, columns)), 4 * n)  # each task whitens its variants
    blocks, along, wholes = list[_Block](), 0.0, []
    kept, sketches = list[NDArray[Any]](), list[NDArray[Any]]()
    for panel in panels:
        calls = list[tuple[Any, ...]]()
        for part in panel.in_parts(step):
            side, V, S = runner.share(part), known.V[part.responses], known.S[:, part.responses]
            first = not (blocks or calls)
            calls += [
                (handle, common, side, Known(known.A[at], V, S[at]), first, final)
                for handle, at in zip(handles, columns, strict=True)
            ]
        found = runner.map("Scoring loci", _score_block, calls)
        rows = [found[at :: len(groups)] for at in range(len(groups))]
        z, stretch = (np.block([[vars(b)[key] for b in a] for a in rows]) for key in ("z", "units"))
        blocks = blocks or found[: len(groups)]
        del found, rows
        loadings = panel.loadings * np.sqrt(inflation, dtype=np.float32)
        along = along + (z @ loadings).astype(float)
        wholes.append((panel.gains, loadings, panel.freedom))
        sketch = _sketch(panel.values.T, noise.whitening)
        sketch = sketch / np.sqrt(noise.whitening.freedom, dtype=np.float32)
        largest = np.maximum(z.max(axis=0), -z.min(axis=0))
        kept = _strongest(kept, [largest, panel.responses, z, stretch], room)
        sketches = _strongest(sketches, [largest, panel.responses, sketch], min(room, SEARCHED))
    (_, responses, z, stretch), (_, sketched, sketch) = kept, sketches
    gains, loadings, freedom = map(np.concatenate, zip(*wholes, strict=True))
    strengths, rotation = np.linalg.eigh(loadings.T.astype(float) @ loadings)
    loadings, root = loadings @ rotation.astype(np.float32), np.sqrt(1 + strengths)
    W = np.hstack([loadings[responses].T, -np.eye(len(root))]) / root[:, None]
    chosen, places = np.concatenate(groups), variants.study.response_coordinates[responses]
    scores = Scores(
        np.pad(z, ((0, 0), (0, len(root)))),
        along @ rotation / root,
        LD(tuple(each.ld for each in blocks), width),
        variants.places[chosen],
        np.hstack([each.sketch for each in blocks]),
        Noise(W, m, variants.count, places, prior, responses.searchsorted(sketched), sketch),
    )
    sizes = np.concatenate([each.sizes for each in blocks])
    return Pool(chosen, responses, scores, sizes, gains, loadings, freedom, stretch)


def _strongest(old: list[NDArray[Any]], new: list[NDArray[Any]], room: int) -> list[NDArray[Any]]:
    """Arrays with a column a response, joined, and cut to the largest of the first array."""
    joined = [np.hstack(both) for both in zip(old, new, strict=True)] if old else new
    if len(joined[0]) <= room:
        return joined
    best = np.sort(np.argsort(-joined[0], kind="stable")[:room])
    return [each[..., best] for each in joined]


def _sketch(white: Singles, whitening: Whitening) -> Singles:
    """With the same inner products, or nearly. In a small study, a row is a sample."""
    if len(white) <= SKETCH // 4:
        return whitening.kinship.unrotate(white)
    return sketching(len(white), SKETCH // 4) @ white


def factor_inflation(typical: Genotypes | None, noise: CommonNoise) -> Floats:
    """Genomic control. A factor may follow ancestry or families more than the responses do."""
    F = noise.white_factors
    if typical is None or not F.size:
        return np.ones(F.shape[1])
    parts = (noise.whitening(X) for _, X in typical.in_parts(dtype=np.float32))
    scores = np.vstack([np.square(X.T @ F) / np.maximum(squares(X), 1e-30)[:, None] for X in parts])
    medians = np.median(scores, axis=0) * noise.whitening.freedom / chdtri(1, 0.5)
    return np.maximum(medians, 1.0)


@dataclass(frozen=True)
class _Columns:
    """Variants' whitened and orthonormal columns, in rows, and what sets their scores' law."""

    rows: Singles
    sizes: Floats
    skews: Floats
    parts: Floats  # the variance of their scores at heritabilities of zero and one
    spread: Singles  # and with each uneven response, over that with an even one

    @classmethod
    def of(cls, genotypes: Genotypes, whitening: Whitening, panel: Panel) -> "_Columns":
        count, width, n = len(genotypes.variants), genotypes.width, len(genotypes.stored)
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
            if spread.size:
                weights = np.square(whitening.back(white))
                spread[at] = weights.T @ panel.variances.T / (weights.sum(axis=0)[:, None] + 1e-30)
        return cls(rows, sizes, skews, parts, spread)

    def variances(self, noise: CommonNoise, panel: Panel) -> Singles:
        """Of the scores, given each response's own heritability and samples."""
        whitening, uneven = noise.whitening, panel.uneven
        free = 1 - squares(whitening.basis.T) - squares(noise.white_factors.T)
        shares = np.stack([1 - panel.heritability, panel.heritability])
        shares = shares / (whitening.variance_parts(free / free.sum()) @ shares)
        variances = self.parts.T.astype(np.float32) @ shares.astype(np.float32)
        # A discrete response's own squares give a variance that holds whatever its law, if large.
        variances[:, uneven] *= np.maximum(self.spread, np.where(panel.discrete[uneven], 1, _LEAST))
        return np.maximum(variances, 1e-6, out=variances)


def _score_block(
    genotypes: Genotypes, noise: CommonNoise, panel: Panel, known: Known, first: bool, final: bool
) -> _Block:
    """The known effects are put back through the same LD that the search will use.

    They are scaled as the scores of their own variants are. A strong effect that was out of
    proportion to LD by a hundredth would otherwise call for a second cause.
    """
    columns, free = _Columns.of(genotypes, noise.whitening, panel), noise.whitening.freedom
    rows, F = columns.rows, noise.white_factors.astype(np.float32)
    ld, z = rows @ rows.T if first else rows[:0], rows @ panel.values.T
    if not final:
        z *= likelihood_stretch(z * z, 1, free)
    count = len(columns.sizes)
    sizes = sparse.bsr_array((columns.sizes, np.arange(count), np.arange(count + 1))).tocsr()
    A, S = sizes @ known.A, (sizes @ known.S).tocoo()
    shared, own = np.flatnonzero(np.diff(A.indptr)), np.unique(S.row)
    links = [ld[:, at] if first else rows @ rows[at].T for at in (shared, own)]
    B = (A[shared].astype(np.float32) @ known.V.T) * panel.gains.astype(np.float32)

    def fitted(B: Singles, values: Floats) -> Singles:
        entries = values * panel.gains[S.col], (own.searchsorted(S.row), S.col)
        specific = sparse.csr_array(entries, (len(own), z.shape[1]), np.float32)
        return links[0] @ B + links[1] @ specific

    seen = np.ones_like(z)  # the share of a column's information that a response's samples have
    if noise.whitening.contexts is None:
        gaps = (panel.n_missing > 0) & ~panel.discrete
        seen[:, gaps] = np.maximum(columns.spread[:, gaps[panel.uneven]], _LEAST)
    fit, deviations = fitted(B, S.data), columns.variances(noise, panel)
    _deviations(z + fit * seen, deviations, columns.skews, panel.skews)
    units = deviations / seen
    shrink = (
        np.float32(1) if final else likelihood_stretch(np.square(fit).max(axis=0), 1, free, True)
    )
    z = z / deviations + fitted(B / units[shared], S.data / units[S.row, S.col]) * shrink

    along = rows @ F
    G = along * np.sqrt(free)
    tamed = _factor_tails(rows, G, noise)
    if not final:
        G *= likelihood_stretch(squares(G.T)[:, None], F.shape[1], free)
    z += (G / np.sqrt(tamed)).astype(np.float32) @ panel.loadings.T
    sketch = rows[:0]
    if first:
        sketch = _sketch(rows.T, noise.whitening) - _sketch(F, noise.whitening) @ along.T
    return _Block(z, (units if final else z[:0]).astype(np.float32), ld, columns.sizes, sketch)


def _factor_tails(rows: Singles, G: Floats, noise: CommonNoise) -> Floats:
    """By what factor G² overstates each score with a factor.

    A few outlying samples can make most of a factor. A rare marker that two of them carry would
    seem to drive it, and be lent all its responses.
    """
    inflation, (row, factor) = np.ones(G.shape), np.nonzero(np.abs(G) > HIT)
    if len(row):
        unrotate = noise.whitening.kinship.unrotate
        laws = Laws.of_residuals(unrotate(noise.white_factors).T)
        z = G[row, factor].astype(float)
        inflation[row, factor] = tail_inflations(unrotate(rows[row].T).T, z, laws, factor)
    return inflation


@kernel
def _deviations(z: Singles, variances: Singles, of_rows: Floats, of_columns: Floats) -> None:
    """Replace the scores' variances by their deviations, widened for the skew of both sides."""
    for i in range(z.shape[0]):
        for j in range(z.shape[1]):
            deviation = np.sqrt(variances[i, j])
            u = z[i, j] / deviation * of_rows[i] * of_columns[j]
            if u > 1e-3:  # beyond doubt, a score is widened no further
                u *= min(np.sqrt(SURE * skew_inflation(u)) * deviation / abs(z[i, j]), 1.0)
                deviation *= np.sqrt(1 + u / 3 if u < 0.05 else skew_inflation(u))
            variances[i, j] = deviation
