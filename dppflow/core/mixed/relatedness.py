"""What a kinship shows: identical genotypes, families, ancestry, and its share beside groups."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.linalg import eigh
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import squareform
from scipy.special import chdtri

from dppflow.core.arrays import Floats, Indices
from dppflow.core.linalg import orthonormal, squares, unit
from dppflow.core.mixed.kinship import Kinship

# Of the usual squared distance between two samples' genotypes. Siblings are at a half, and
# duplicates with one call in a hundred wrong at 0.03.
SAME = 0.05
# Two strangers agree at a common marker six times in ten, so among 3 million pairs one would agree
# at 29 markers by chance.
_FEWEST_MARKERS = 30
_SHARES = 0.05, 0.25, 0.5, 0.75, 0.95  # responses differ, so no source is ever dropped
_FAMILY = 0.25  # the mean relationship that joins two families: midway from strangers to siblings
_MOST_AXES = 20
_FOLLOWED = 3.0  # the median marker's χ² with an axis, over chance's. Sibships of four give 2.5.


def identical_samples(K: Floats, markers: int, chromosomes: int) -> Indices | None:
    """Labels that samples with the same genotypes share, if there are any."""
    if markers < _FEWEST_MARKERS:
        return None
    own = K.diagonal()
    distances = (own[:, None] + own - 2 * K) / (2 * own.mean())
    same = distances < SAME
    pairs = np.count_nonzero(same) - len(K)
    # In one region, strangers share haplotypes, and then nearly alike ones are at least as common.
    near = np.count_nonzero(distances < 4 * SAME) - len(K) - pairs
    if not pairs or (chromosomes < 3 and near >= pairs):
        return None
    return connected_components(sparse.csr_array(same), directed=False)[1].astype(np.intp)


def membership(labels: Indices) -> sparse.csr_array:
    """One for each two samples with the same label."""
    members = sparse.csr_array((np.ones(len(labels)), (np.arange(len(labels)), labels)))
    return members @ members.T


def mixed(sources: Sequence[Any], shares: Sequence[float]) -> Any:
    """The sum of matrices, dense or sparse, each scaled to a mean diagonal of its share."""
    scaled = [K * (share / K.diagonal().mean()) for K, share in zip(sources, shares, strict=True)]
    return sum(scaled[1:], scaled[0])


def learn_shares(sources: Sequence[Any], responses: Floats, terms: Floats) -> list[float]:
    """Add sources of relatedness one by one, each with the share that REML prefers.

    The shares are common to the responses, which are complete; each keeps its own heritability.
    """
    shares = [1.0]
    while len(shares) < len(sources):
        tried = [[*((1 - new) * old for old in shares), new] for new in _SHARES]
        fits = [
            _log_likelihood(Kinship.of(mixed(sources[: len(each)], each)), responses, terms)
            - 1e-3 * abs(each[-1] - 0.5)
            for each in tried
        ]
        shares = tried[int(np.argmax(fits))]
    return shares


def _log_likelihood(kinship: Kinship, responses: Floats, terms: Floats) -> float:
    logs = kinship.log_likelihoods(kinship.rotate(responses), kinship.rotate(terms))
    return float(logs.max(axis=0).sum())


def families(K: Floats) -> Indices | None:
    """Labels of first-degree relatives, by average linkage, if a tenth of the samples have one."""
    own = np.sqrt(np.maximum(K.diagonal(), 1e-12))
    distances = squareform(1 - K / own / own[:, None], checks=False).clip(0.0)
    labels = fcluster(linkage(distances, "average"), 1 - _FAMILY, "distance").astype(np.intp) - 1
    return labels if np.mean(np.bincount(labels)[labels] > 1) >= 0.1 else None


def resemble_beyond(
    kinship: Kinship, K: Floats, labels: Indices, responses: Floats, terms: Floats
) -> bool:
    """Whether families are plainly more alike than ``kinship``, which is made of K, allows.

    They share a home, and causes that the markers do not tag. Among siblings whose likeness is of
    that kind, a map with K alone had 12% of false pairs at 5%.
    """
    both = Kinship.of(mixed([K, membership(labels)], [1 - _SHARES[1], _SHARES[1]]))
    gain = _log_likelihood(both, responses, terms) - _log_likelihood(kinship, responses, terms)
    return 2 * gain > chdtri(1, 0.002)


def ancestry_axes(markers: Floats) -> Floats:
    """The principal components that the whole genome follows, from centred markers in its order.

    One that is learnt from half of the genome must be followed by the median marker of the other
    half, which an LD block or a cross's chromosome never is.
    """
    markers = unit(markers)[0]
    n, count = markers.shape
    if count < 2 * _FEWEST_MARKERS:
        return np.zeros((n, 0))
    halves, followed = np.array_split(markers, 2, axis=1), []
    for learnt, tried in (halves, halves[::-1]):
        axes = _components(learnt)
        medians = np.median(np.square(tried.T @ axes), axis=0) * (n - 1)
        followed.append(axes[:, medians > _FOLLOWED * chdtri(1, 0.5)])
    if not all(each.shape[1] for each in followed):
        return np.zeros((n, 0))
    axes = _components(markers)
    return axes[:, squares(orthonormal(np.hstack(followed)).T @ axes) > 0.5]


def _components(markers: Floats) -> Floats:
    tall = markers.shape[0] > markers.shape[1]
    gram = markers.T @ markers if tall else markers @ markers.T
    count = min(_MOST_AXES, max(len(gram) // 10, 1))
    vectors = eigh(gram, subset_by_index=(len(gram) - count, len(gram) - 1))[1][:, ::-1]
    return unit(markers @ vectors)[0] if tall else vectors
