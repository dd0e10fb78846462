"""Hidden factors: the principal components of the responses that stand clear of the rest."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dppflow.core.arrays import Floats
from dppflow.core.linalg import unit
from dppflow.core.mixed.tuning import EDGE, RESPONSES_PER_FACTOR, SAMPLES_PER_TERM


def most_factors(n_free: int, m: int) -> int:
    return min(n_free // SAMPLES_PER_TERM, m // RESPONSES_PER_FACTOR)


def sketching(n: int, rows: int) -> sparse.csr_array:
    """Adds n samples, with random signs, into at most so many rows. Inner products keep their
    expected values (Clarkson and Woodruff 2013), and exactly so if no rows are added."""
    signs = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), n)
    return sparse.csr_array((signs, (np.arange(n) % rows, np.arange(n))))


def carriers(centred: Floats) -> Floats:
    """The effective number of samples in which each column varies, (Σ x²)² / Σ x⁴."""
    squares = centred * centred
    return squares.sum(axis=0) ** 2 / np.maximum(np.einsum("ij,ij->j", squares, squares), 1e-300)


@dataclass(frozen=True)
class Spectrum:
    """The principal components of m responses in ``free`` dimensions, largest first."""

    values: Floats  # one for each dimension
    vectors: Floats  # over the samples, for the leading ones
    m: int

    @classmethod
    def of_gram(cls, gram: Floats, free: int, m: int) -> "Spectrum":
        values, vectors = np.linalg.eigh(gram)
        return cls(np.maximum(values[::-1][:free], 0.0), vectors[:, ::-1][:, :free], m)

    @classmethod
    def of_responses(cls, E: Floats, free: int) -> "Spectrum":
        """For fewer responses than samples."""
        small = cls.of_gram(E.T @ E, free, E.shape[1])
        values = np.pad(small.values, (0, free - len(small.values)))
        return cls(values, unit(E @ small.vectors)[0], E.shape[1])

    def count_factors(self, image: bool = False) -> int:
        """The rest are given the Marchenko–Pastur law with their own mean and variance.

        Noise that is smooth across responses widens that law, and so is not taken for hundreds
        of factors. An image with fewer resels than samples would still be, and its effects are as
        smooth as its noise. So its last factor must also stand clear of the next component.
        """
        counts = np.arange(1, most_factors(len(self.values), self.m) + 1)
        mean, ratio = self._rest(counts)
        clear = self.values[counts - 1] > EDGE * mean * (1 + np.sqrt(ratio)) ** 2
        clear &= self.values[counts - 1] > image * EDGE * self.values[counts]
        return int(counts[clear].max(initial=0))

    def independent_responses(self, count: int) -> float:
        """How many independent responses would leave what so many factors do."""
        ratio = self._rest(np.array([count]))[1][0]
        return float(min((len(self.values) - count) / max(ratio, 1e-12), self.m))

    def _rest(self, counts: np.ndarray) -> tuple[Floats, Floats]:
        """The mean of the eigenvalues after each count, and their variance over its square."""
        sums, squares = (np.cumsum(self.values[::-1] ** power)[::-1][counts] for power in (1, 2))
        mean = np.maximum(sums / (len(self.values) - counts), 1e-12 * self.values[0] + 1e-100)
        return mean, np.maximum(squares / (len(self.values) - counts) / mean**2 - 1, 0.0)


def sample_scales(variances: Floats, responses: float) -> Floats:
    """One over each sample's standard deviation, shrunk by the part of chance.

    The variances are means over so many independent responses, and NaN where unknown.
    """
    known, scale = variances > 0, np.ones(len(variances))
    if known.sum() > 1:
        logs, chance = np.log(variances[known]), 2 / responses
        logs -= np.median(logs)
        shrunk = logs * max(1 - chance / max(logs.var(), 1e-300), 0.0)
        scale[known] = np.exp(-np.where(logs > 4 * np.sqrt(chance), logs, shrunk) / 2)
    return scale
