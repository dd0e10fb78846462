"""What the samples' noise has in common: unequal variances, kinship and hidden factors."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import eigh, qr
from scipy.special import softmax

from dppflow.core.arrays import Floats, Indices, Mask
from dppflow.core.loci.mixture import mixing_weights

HERITABILITIES = np.r_[np.arange(20) / 20, 0.99]
FEWEST_CARRIERS = 5  # what fewer samples share cannot be told from their being outliers
_RESPONSES_PER_FACTOR = 20  # so that a response makes, on average, 5% at most of its own factors
# Over the fitted edge of the noise's spectrum. Images smoothed by σ = 1.5 voxels reach 1.15 times
# that edge with no factor in them, and the weakest planted factors three times.
_MARGIN = 1.2
_HELD_OUT = 0.15  # of the samples, on which the factors are tried
# Further splits are made until so many have been held out. With one split of 75 samples, a locus's
# evidence varied twofold from round to round.
_LEAST_HELD_OUT = 100


def orthonormal(M: Floats) -> Floats:
    """A basis of M's columns. Redundant ones add nothing."""
    norms = np.linalg.norm(M, axis=0)
    M = M[:, norms > 0] / norms[norms > 0]
    if not M.size:
        return M
    basis, triangle, _ = qr(M, mode="economic", pivoting=True, check_finite=False)
    return basis[:, np.abs(triangle.diagonal()) > 1e-7]


def without(basis: Floats, M: Floats) -> Floats:
    """What is left of M's columns outside an orthonormal basis."""
    return M - basis @ (basis.T @ M)


def extended(basis: Floats, M: Floats) -> Floats:
    """An orthonormal basis that starts with this one, and also spans M."""
    left = without(basis, M)
    new = np.einsum("ij,ij->j", left, left) > 1e-14 * np.einsum("ij,ij->j", M, M)
    return np.hstack([basis, orthonormal(left[:, new])]) if new.any() else basis


def unit(M: Floats) -> tuple[Floats, Floats]:
    """M with columns of norm one, or zero, and their norms."""
    norms = np.linalg.norm(M, axis=0)
    return M / np.where(norms > 0, norms, 1.0), norms


def carriers(centred: Floats) -> Floats:
    """The effective number of samples in which each column varies, (Σ x²)² / Σ x⁴."""
    squares = centred * centred
    return squares.sum(axis=0) ** 2 / np.maximum(np.einsum("ij,ij->j", squares, squares), 1e-300)


@dataclass(frozen=True)
class Kinship:
    """The eigenvalues and eigenvectors of a relatedness matrix whose diagonal averages one."""

    values: Floats
    vectors: Floats

    @classmethod
    def of(cls, matrix: Floats) -> "Kinship":
        values, vectors = np.linalg.eigh(matrix / matrix.diagonal().mean())
        return cls(np.maximum(values, 0.0), vectors)

    def among(self, observed: Mask) -> "Kinship":
        """What the same vectors see of some samples, on average; it spares a new decomposition."""
        if (share := observed.mean()) == 1:
            return self
        return Kinship(1 + share * (self.values - 1), self.vectors[observed] / np.sqrt(share))

    def variances(self, heritability: Floats | float) -> Floats:
        """Of noise with this heritability, along each eigenvector (the last axis)."""
        return 1 + np.multiply.outer(heritability, self.values - 1)


@dataclass(frozen=True)
class Whitening:
    """Makes the samples of a typical response independent, and equal in variance.

    Rows are multiplied by ``scale``, and then by ``matrix``, (h² K + (1 − h²) I)^(−1/2).
    """

    scale: Floats
    heritability: float = 0.0
    matrix: Floats | None = None

    def at(self, kinship: Kinship, heritability: float) -> "Whitening":
        gains = kinship.variances(heritability) ** -0.5
        matrix = (kinship.vectors * gains) @ kinship.vectors.T if heritability else None
        return replace(self, heritability=heritability, matrix=matrix)

    def __call__(self, M: Floats) -> Floats:
        return self.decorrelate(M * self.scale[:, None])

    def decorrelate(self, scaled: Floats) -> Floats:
        return scaled if self.matrix is None else self.matrix @ scaled

    def undo(self, M: Floats) -> Floats:
        scaled = M if self.matrix is None else np.linalg.solve(self.matrix, M)
        return scaled / self.scale[:, None]


@dataclass(frozen=True)
class Design:
    """The terms that every response is fitted to, as orthonormal bases."""

    whitening: Whitening
    scaled: Floats
    whitened: Floats

    @classmethod
    def of(cls, whitening: Whitening, terms: Floats) -> "Design":
        scaled = orthonormal(terms * whitening.scale[:, None])
        plain = whitening.matrix is None
        return cls(
            whitening, scaled, scaled if plain else orthonormal(whitening.decorrelate(scaled))
        )

    @property
    def freedom(self) -> int:
        return self.scaled.shape[0] - self.scaled.shape[1]

    def adjust(self, M: Floats) -> Floats:
        """Whiten columns, and take the terms off them."""
        return without(self.whitened, self.whitening(M))


@dataclass(frozen=True)
class Heritability:
    """Learns each response's heritability from its whitened residuals."""

    kinship: Kinship
    whitened_at: float
    freedom: Floats  # the share of each eigenvector that lies outside the design

    @classmethod
    def given(cls, kinship: Kinship, whitened_at: float, design: Floats) -> "Heritability":
        inside = np.square(kinship.vectors.T @ design).sum(axis=1)
        return cls(kinship, whitened_at, np.maximum(1 - inside, 0.0))

    def log_likelihoods(self, residuals: Floats) -> Floats:
        """The restricted likelihood, ``HERITABILITIES`` × responses, up to a constant for each."""
        variances = self._variances(HERITABILITIES)
        squares = (1 / variances) @ np.square(self.kinship.vectors.T @ residuals)
        logs = self.freedom.sum() * np.log(np.maximum(squares, 1e-300))
        logs = -(logs + (np.log(variances) @ self.freedom)[:, None]) / 2
        return logs - logs.max(axis=0)

    def score_variances(self, directions: Floats, heritability: Floats) -> Floats:
        """Of the scores along unit vectors (rows), over the variance of each response's residuals.

        It is one where a response has the heritability that the whitening assumed.
        """
        ends = self._variances(np.array([0.0, 1.0]))
        along = ends @ np.square(self.kinship.vectors.T @ directions)
        typical = ends @ self.freedom / self.freedom.sum()
        shares = np.stack([1 - heritability, heritability])
        return (along.T @ shares) / (typical @ shares)

    def _variances(self, heritability: Floats) -> Floats:
        return self.kinship.variances(heritability) / self.kinship.variances(self.whitened_at)


def heritability_prior(log_likelihoods: Floats) -> Floats:
    """The distribution of heritability among the responses, with room for one exception."""
    m = log_likelihoods.shape[1]
    learnt = mixing_weights(log_likelihoods[:, :: m // 20_000 + 1].astype(float))
    return (m * learnt + 1 / len(learnt)) / (m + 1)


def mean_heritability(log_likelihoods: Floats, prior: Floats) -> Floats:
    return HERITABILITIES @ softmax(log_likelihoods + np.log(prior)[:, None], axis=0)


def with_groups(relatedness: Floats | None, groups: Indices, gram: Floats) -> tuple[Floats, float]:
    """Mix the markers' kinship with membership of one group, as the responses' Gram matrix says.

    The shares are a regression of its off-diagonal entries on both (Haseman and Elston 1972).
    Also gives the markers' share.
    """
    together = (groups[:, None] == groups).astype(float)
    if relatedness is None:
        return together, 0.0
    pairs = np.triu_indices(len(groups), 1)
    terms = np.column_stack([relatedness[pairs], together[pairs]])
    shares = np.maximum(np.linalg.lstsq(terms - terms.mean(axis=0), gram[pairs])[0], 1e-12)
    share = np.clip(shares[1] / shares.sum(), 0.1, 0.9)  # responses differ, so neither is dropped
    return (1 - share) * relatedness + share * together, float(1 - share)


@dataclass(frozen=True)
class Spectrum:
    """The principal components of whitened responses outside a design, largest first."""

    values: Floats
    vectors: Floats

    @classmethod
    def of(cls, gram: Floats, design: Floats) -> "Spectrum":
        left = without(design, without(design, gram).T)
        # With fewer responses than samples, the design would otherwise mix with the null space.
        left -= (left.diagonal().mean() or 1.0) * design @ design.T
        values, vectors = np.linalg.eigh(left)
        free = len(gram) - design.shape[1]
        return cls(np.maximum(values[::-1][:free], 0.0), vectors[:, ::-1][:, :free])

    def count_factors(self, m: int) -> int:
        """How many components stand clear of the rest.

        The rest are given the Marchenko–Pastur law with their own mean and variance. Noise that is
        smooth across responses widens that law, and so is not taken for hundreds of factors.
        """
        counts = np.arange(1, most_factors(len(self.values), m) + 1)
        sums, squares = (np.cumsum(self.values[::-1] ** power)[::-1][counts] for power in (1, 2))
        mean = np.maximum(sums / (len(self.values) - counts), 1e-12 * self.values[0] + 1e-300)
        ratio = np.maximum(squares / (len(self.values) - counts) / mean**2 - 1, 0.0)
        clear = self.values[counts - 1] > _MARGIN * mean * (1 + np.sqrt(ratio)) ** 2
        return int(counts[clear].max(initial=0))


def most_factors(n_free: int, m: int) -> int:
    return min(n_free // 4, m // _RESPONSES_PER_FACTOR)


@dataclass(frozen=True)
class HeldOut:
    """How the factors do on samples that they were not learnt from, as a locus's scores are.

    The samples are random combinations of the real ones, so one split serves unless they are few.
    """

    inside: Floats  # held out × samples: takes off factors that were learnt from all
    outside: Floats  # takes off factors that were learnt from the others
    variance: float  # of what the latter leaves of a typical response, over what the former does

    @classmethod
    def of(cls, spectrum: Spectrum, count: int, m: int, rng: np.random.Generator) -> "HeldOut":
        free, values = len(spectrum.values), spectrum.values
        size = max(int(_HELD_OUT * free), 1)
        splits = min(-(-_LEAST_HELD_OUT // size), free // size)

        def without_factors(part: Floats) -> Floats:
            gram = without(part, without(part, np.diag(values)).T)
            learnt, vectors = eigh(gram, subset_by_index=(free - count, free - 1))
            return part.T - (part.T * values) @ vectors / np.maximum(learnt, 1e-300) @ vectors.T

        # Drawn among the samples, as an eigenvector's sign is arbitrary.
        draws = rng.standard_normal((len(spectrum.vectors), splits * size))
        held = np.linalg.qr(spectrum.vectors.T @ draws)[0]
        outside = np.vstack([without_factors(part) for part in np.hsplit(held, splits)])
        inside = held.T * (np.arange(free) >= count)
        left, within = (np.square(each).sum(axis=0) @ values for each in (outside, inside))
        ratio = left / (m - count) / max(within / m, 1e-300) * (free - count) / free
        return cls(inside @ spectrum.vectors.T, outside @ spectrum.vectors.T, max(ratio, 1.0))

    def leak(self, traits: Floats) -> Floats:
        """The variance that each trait has in a new sample beyond that in the others."""
        left, within = (
            np.square(each @ traits).mean(axis=0) for each in (self.outside, self.inside)
        )
        return np.maximum(left - within, 0.0)


def sample_scales(gram: Floats, basis: Floats, observed: Floats) -> Floats:
    """One over each sample's standard deviation outside a basis, shrunk by the part of chance.

    ``observed`` is the share of the responses that each sample has.
    """
    left = without(basis, without(basis, gram).T)
    freedom = (1 - np.square(basis).sum(axis=1)) * observed
    known = (freedom > 0.1) & (left.diagonal() > 0)
    if known.sum() < 2:
        return np.ones(len(gram))
    logs = np.log(left.diagonal()[known] / freedom[known])
    logs -= np.median(logs)
    # Chance gives a diagonal entry twice the variance of the others.
    correlations = (left / np.sqrt(np.outer(*[np.abs(left.diagonal()) + 1e-300] * 2)))[known]
    chance = 2 * (np.square(correlations[:, known]).sum() / known.sum() - 1) / (known.sum() - 1)
    shrunk = logs * max(1 - chance / max(logs.var(), 1e-300), 0.0)
    far = np.abs(logs) > 4 * np.sqrt(chance)
    scale = np.ones(len(gram))
    scale[known] = np.exp(-np.where(far, logs, shrunk) / 2)
    return scale
