"""Linked markers with a neutral frequency spectrum, in unrelated people or in siblings.

Each chromosome has 200 ancestral haplotypes on one coalescent tree, and a marker is a mutation on
a branch of it. A haplotype of today copies one ancestor, and changes to another where it has
recombined. So linkage comes in blocks, decays with distance, and leaves some markers identical.
"""

import numpy as np

from dppflow.core.arrays import Floats, Indices
from dppflow.io.sites import Sites

CHROMOSOMES = 5
_ANCESTORS = 200
_RAREST = 0.02  # minor allele frequency in the population
_SPACING = 10_000  # mean bases between markers
_COPIED = 300_000  # mean bases copied from one ancestor
_HOTSPOTS = 0.1  # the gamma shape of local rates: a tenth of the intervals have 80% of the total


def draw_genotypes(
    n: int, p: int, family_size: int, rng: np.random.Generator
) -> tuple[np.ndarray, Sites]:
    """Counts of each marker's mutant allele, n × p. Siblings are in adjacent rows."""
    lengths = [len(each) for each in np.array_split(np.arange(p), min(CHROMOSOMES, p))]
    gaps = [rng.geometric(1 / _SPACING, length) for length in lengths]
    counts = np.hstack([_chromosome(n, each, family_size, rng) for each in gaps])
    bases, other = np.array(list("ACGT")), rng.integers(4, size=p)
    return counts, Sites.of(
        np.repeat(np.arange(1, len(lengths) + 1), lengths),
        np.concatenate([each.cumsum() for each in gaps]),
        bases[(other + rng.integers(1, 4, p)) % 4],
        bases[other],
    )


def _chromosome(n: int, gaps: Indices, family_size: int, rng: np.random.Generator) -> np.ndarray:
    alleles = _mutations(len(gaps), rng)
    rates = gaps / _COPIED * rng.gamma(_HOTSPOTS, 1 / _HOTSPOTS, len(gaps))
    families = np.arange(n) // family_size
    counts = np.zeros((n, len(gaps)), np.int8)
    for _ in ("mother", "father"):
        if family_size == 1:
            counts += _mosaics(alleles, rates, n, rng)
            continue
        first, second = (_mosaics(alleles, rates, families[-1] + 1, rng)[families] for _ in "12")
        morgans = gaps / gaps.sum()  # a chromosome has one crossover, on average
        counts += np.where(_copied(2, 2 * morgans, n, rng), first, second)
    return counts


def _mutations(count: int, rng: np.random.Generator) -> np.ndarray:
    """Markers × ancestors: who carries each mutation.

    With its leaves in a row, a coalescent tree is a random order in which to cut between them.
    While it has k lineages, its branches have a mean total length of 2 / (k − 1).
    """
    order = np.append(_ANCESTORS, rng.permutation(_ANCESTORS - 1))
    lineages = np.arange(2, _ANCESTORS + 1)
    chances = 1 / (lineages - 1) / np.sum(1 / (lineages - 1))
    kept = np.empty((0, _ANCESTORS), bool)
    while len(kept) < count:
        k = rng.choice(lineages, (count, 1), p=chances)
        carriers = np.cumsum(order < k - 1, axis=1, dtype=np.int16) == rng.integers(k)
        kept = np.vstack([kept, carriers[abs(carriers.mean(axis=1) - 0.5) <= 0.5 - _RAREST]])
    return kept[:count]


def _mosaics(alleles: np.ndarray, rates: Floats, n: int, rng: np.random.Generator) -> np.ndarray:
    return alleles[np.arange(len(alleles)), _copied(_ANCESTORS, rates, n, rng)]


def _copied(sources: int, rates: Floats, n: int, rng: np.random.Generator) -> np.ndarray:
    """n × markers: the source that is copied. It is drawn anew at ``rates`` before each marker."""
    anew = rng.random((n, len(rates)), np.float32) < -np.expm1(-rates)
    anew[:, 0] = True
    drawn = rng.integers(sources, size=anew.sum(), dtype=np.uint8)
    return drawn[anew.cumsum() - 1].reshape(anew.shape)
