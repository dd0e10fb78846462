"""Relatives and ancestry, against a pedigree with real meioses."""

import dask.array as da
import numpy as np
import pytest
from scipy import sparse

from dppflow.core.mixed import packed, sharing
from dppflow.core.mixed.relatives import LARGEST_FAMILY
from dppflow.io.problem import read_predictors
from dppflow.routes.pairs.moments import read_moments
from dppflow.routes.pairs.relatives import find_relatives
from dppflow.runners.session import open_runner

MORGANS, CHROMOSOMES, RUN = 35, 22, 8
# Five founders; then siblings 5 and 6, their half-sibling 7, and cousins 8 and 9.
PARENTS = [(0, 1), (0, 1), (0, 2), (5, 3), (6, 4)]
SIZE = 5 + len(PARENTS)


def founders(rng, ancestry, p, fst=0.1):
    """Two haplotypes each, whose runs of markers come from pools that have drifted apart."""
    pool = rng.random((p // RUN, 32, RUN)) < rng.beta(0.7, 1.5, (p // RUN, 1, RUN))
    found, n = np.empty((2, len(ancestry), p), np.int8), len(ancestry)
    for run, haplotypes in enumerate(pool):
        source = (rng.random((2, n, 1)) > ancestry.cumsum(axis=1)[:, :-1]).sum(axis=2)
        shares = rng.dirichlet(np.full(32, 1 / fst / 32), ancestry.shape[1])
        tickets = np.array([rng.choice(32, 256, p=each) for each in shares])
        drawn = tickets[source, rng.integers(256, size=(2, n))]
        found[:, :, run * RUN : (run + 1) * RUN] = haplotypes[drawn]
    return found


def gametes(rng, parents):
    p = parents.shape[2]
    chance = np.where(np.arange(p) % -(-p // CHROMOSOMES), MORGANS / p, 0.5)
    return np.where((rng.random(parents.shape[1:]) < chance).cumsum(axis=1) % 2, *parents)


def expected_relationships():
    K = np.eye(SIZE)
    for child, parents in enumerate(PARENTS, 5):
        K[child, :child] = K[:child, child] = K[parents, :child].mean(axis=0)
    return K


def cohort(n, families, p=8192, seed=0):
    """Doses with errors and gaps, the pedigree's relationships, and each person's ancestry.

    There are two populations, people mixed from them, and a third of 3%.
    """
    rng = np.random.default_rng(seed)
    home = np.r_[np.arange(families).repeat(SIZE), np.arange(families, n - families * (SIZE - 1))]
    mix, kind = rng.random(n), rng.choice(4, n, p=[0.62, 0.2, 0.03, 0.15])
    ancestry = np.where(kind[:, None] < 3, np.eye(4)[kind, :3], np.c_[mix, 1 - mix, 0 * mix])[home]
    haplotypes, first = founders(rng, ancestry, p), np.arange(families) * SIZE
    for child, parents in enumerate(PARENTS, 5):
        haplotypes[:, first + child] = [gametes(rng, haplotypes[:, first + at]) for at in parents]
    X = haplotypes[0] + haplotypes[1]
    X[-1], ancestry[-1] = X[-2], ancestry[-2]
    for row, gaps in zip(X, rng.choice([0.01, 0.2], n, p=[0.9, 0.1]), strict=True):
        row[rng.integers(p, size=p // 500)] = 1
        row[rng.integers(p, size=int(gaps * p))] = -1
    blocks = [expected_relationships()] * families
    blocks += [sparse.eye_array(n - families * SIZE - 2), np.ones((2, 2))]
    order = rng.permutation(n)
    return X[order], sparse.csr_array(sparse.block_diag(blocks))[order][:, order], ancestry[order]


def found_in(values):
    X = read_predictors(values)
    with open_runner([X], work=0) as runner:
        return find_relatives(runner, X, read_moments(runner, X, np.ones((len(values), 1)), None))


def with_nan(X):
    return np.where(X < 0, np.float32(np.nan), X)


@pytest.fixture(scope="module")
def study():
    X, K, ancestry = cohort(2001, 40)
    return with_nan(X), K.toarray(), ancestry, found_in(with_nan(X))


def test_each_degree_is_found_on_the_scale_of_a_grm_and_strangers_are_not(study):
    _, K, _, found = study
    estimates = found.kinship.toarray()
    for relationship in 1, 0.5, 0.25, 0.125:
        pairs = (relationship == K) & ~np.eye(len(K), dtype=bool)
        assert estimates[pairs].all()
        assert estimates[pairs].mean() == pytest.approx(relationship, abs=0.03)
    alone = np.count_nonzero(K, axis=1) == 1
    assert np.count_nonzero(estimates[alone]) < 1.01 * alone.sum()
    assert (estimates == estimates.T).all() and np.linalg.eigvalsh(estimates)[0] > -1e-9
    assert not found.notes


def test_the_axes_span_the_ancestry(study):
    _, _, ancestry, found = study
    centred = ancestry - ancestry.mean(axis=0)
    assert (np.square(found.axes.T @ centred).sum(0) > 0.95 * np.square(centred).sum(0)).all()
    assert found.axes.shape[1] <= 4


def test_chunks_and_the_coding_of_doses_change_nothing(study):
    X, _, _, found = study
    again = found_in(da.from_array(X - 1, chunks=(700, 1001)))
    assert abs(again.kinship - found.kinship).max() < 1e-3


@pytest.mark.parametrize("shuffled", [False, True])
def test_a_long_block_of_ld_is_no_axis(shuffled):
    rng = np.random.default_rng(0)
    X = founders(rng, np.ones((2000, 1)), 2048).sum(axis=0, dtype=np.int8)
    X[:, 300:500] = np.where(
        rng.random((2000, 200)) < 0.8, X[:, [X.std(0).argmax()]], X[:, 300:500]
    )
    assert found_in(X[:, rng.permutation(2048)] if shuffled else X).axes.shape[1] == 0


def test_a_family_too_large_is_cut_and_told_of():
    rng = np.random.default_rng(0)
    haplotypes = founders(rng, np.ones((600, 1)), 4096)
    for child in range(1, 300):
        haplotypes[0, child] = gametes(rng, haplotypes[:, [child - 1]])
    found = found_in(haplotypes.sum(axis=0, dtype=np.int8))
    assert 50 < np.diff(found.kinship.indptr).max() <= LARGEST_FAMILY
    assert "Families were cut" in found.notes[-1]


@pytest.mark.parametrize(("p", "note"), [(8, "too few"), (160, "only relationships above")])
def test_few_markers_are_told_of(p, note):
    X = np.random.default_rng(0).binomial(2, 0.3, (500, p)).astype(np.int8)
    found = found_in(X)
    assert note in found.notes[0] and found.kinship.nnz == 500 and not found.axes.size


def test_packed_products_and_counts_are_numpys():
    rng = np.random.default_rng(0)
    G = rng.binomial(2, rng.uniform(0, 0.2, 1250), (4201, 1250)).astype(np.uint8)
    codes = packed.by_sample(list(packed.pack(G.T.copy())), len(G))
    G, V, T = np.pad(G, ((0, 0), (0, 30))), rng.normal(size=(1280, 3)), rng.normal(size=(4201, 3))
    np.testing.assert_allclose(packed.Genotypes(codes).times(V), G @ V, atol=1e-3)
    np.testing.assert_allclose(packed.Genotypes(codes).transposed_times(T), G.T @ T, atol=1e-3)
    ranking, tiles = rng.permutation(1280), sharing.carriers_by_tile(codes)
    pairs = sharing.candidates(codes, tiles, slice(1020, 1030), ranking)
    for sample in range(1020, 1030):
        alleles = ranking[G[sample, ranking] > 0][: sharing.ALLELES]
        counts = np.count_nonzero(G[:sample, alleles], axis=1)
        assert list(counts[pairs[1][pairs[0] == sample]]) == sorted(counts)[-sharing.CANDIDATES :]
