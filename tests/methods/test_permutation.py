import dask.array as da
import numpy as np
import pytest
from scipy.stats import binom, pearsonr

from dppflow import DataError, permutation_test, simulate
from dppflow.core.permutations import Permutations
from dppflow.methods import permutation


def independent(rng):
    return rng.standard_normal((30, 20)), rng.standard_normal((30, 15)), {}


def correlated(rng):
    X, Y, _ = independent(rng)
    hidden = rng.standard_t(3, (30, 2)) @ rng.standard_normal((2, 15))
    return X.cumsum(axis=1), (Y + hidden) * np.logspace(-3, 3, 15), {}


def confounded(rng):
    """Covariates drive both X and Y, which lack values in the same samples."""
    X, Y, _ = independent(rng)
    Z = rng.standard_normal((30, 8))
    X, Y = X + 3 * Z @ rng.standard_normal((8, 20)), Y + 3 * Z @ rng.standard_normal((8, 15))
    X[:3, ::4] = Y[:3, ::4] = np.nan
    return X, Y, {"covariates": Z}


def families(rng):
    X, Y, _ = independent(rng)
    groups = rng.permutation(np.repeat(np.arange(12), [2, 3] * 6))
    return X + 2 * X[groups], Y + 2 * rng.standard_normal((12, 15))[groups], {"groups": groups}


def p_values(draw, runs):
    found = []
    for seed in range(runs):
        X, Y, design = draw(np.random.default_rng(seed))
        found.append(permutation_test(X, Y, n_permutations=39, random_state=seed, **design).p_value)
    return np.array(found)


def assert_level(found):
    for level in (0.05, 0.5):
        least, most = binom.interval(0.999, len(found), level)
        assert least <= np.count_nonzero(found <= level) <= most


@pytest.mark.parametrize("draw", [independent, correlated, confounded, families])
def test_it_holds_its_level(draw):
    assert_level(p_values(draw, 200))


@pytest.mark.parametrize("draw", [confounded, families])
def test_those_designs_mislead_when_ignored(draw):
    assert (p_values(lambda rng: (*draw(rng)[:2], {}), 10) <= 0.05).mean() > 0.8


@pytest.mark.parametrize("n_groups", [3, 100])
def test_sign_flips_hold_their_level_and_find_signal(monkeypatch, n_groups):
    monkeypatch.setattr(permutation, "MOST_PERMUTED", 100)

    def draw(rng, effect=0.0):
        groups = rng.integers(n_groups, size=400)
        X, Y = rng.standard_normal((2, 400, 5)) + rng.standard_normal((2, n_groups, 5))[:, groups]
        return X, Y + effect * X[:, :1], {"groups": groups}

    assert_level(p_values(draw, 100))
    assert p_values(lambda rng: draw(rng, 0.3), 5).max() <= 0.05


def test_one_pair_gets_the_p_value_of_its_correlation():
    x, y = np.random.default_rng(3).standard_normal((2, 200))
    y += 0.1 * x
    found = permutation_test(x[:, None], y, n_permutations=9999).p_value
    assert found == pytest.approx(pearsonr(x, y).pvalue, abs=0.015)


@pytest.mark.parametrize(
    ("shape", "signal"),
    [
        ((60, 500, 300), {"s": 3, "k": 30, "rank": 1, "b": 1.0}),
        ((600, 5, 600), {"s": 2, "k": 40, "rank": 2, "b": 0.2}),
        ((9000, 20, 30), {"s": 3, "k": 5, "rank": 2, "b": 0.04}),
    ],
)
def test_it_finds_sparse_low_rank_signal(shape, signal):
    data = simulate(*shape, **signal)
    assert permutation_test(data.X, data.Y, n_permutations=99).p_value == 0.01


def test_it_finds_a_single_pair_among_many():
    X, Y = np.random.default_rng(0).standard_normal((2, 80, 200))
    Y[:, 7] += X[:, 3]
    assert permutation_test(X, Y, n_permutations=99).p_value == 0.01


def test_it_finds_a_predictor_that_is_constant_within_groups():
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(25), 3)
    X = rng.standard_normal((25, 4))[groups]
    Y = X[:, :1] + rng.standard_normal((75, 6))
    assert permutation_test(X, Y, groups=groups, n_permutations=99).p_value == 0.01


def test_groups_move_whole():
    groups = np.array([0, 1, 2, 0, 1, 2, 2, 3, 4])
    orders = Permutations.draw(groups, np.zeros((9, 0)), 500, np.random.default_rng(0)).orders
    together = groups[:, None] == groups
    assert all(np.array_equal(together[np.ix_(order, order)], together) for order in orders)
    assert len(np.unique(orders, axis=0)) > 90  # of 2! 2!² · 3! · 2! = 96


def test_units_chunks_and_empty_samples_change_nothing():
    X, Y, _ = correlated(np.random.default_rng(1))
    expected = permutation_test(X, Y)
    lazy = da.from_array(X, chunks=(7, 6)), da.from_array(Y, chunks=(30, 4))
    padded = np.vstack([X, X[:1]]), np.vstack([Y, np.full(15, np.nan)])
    for pair in (lazy, padded, (X * np.arange(1, 21) + 1e4, Y / Y.std(axis=0) - 50)):
        found = permutation_test(*pair)
        assert found.p_value == pytest.approx(expected.p_value, abs=0.002)
        assert found.statistic == pytest.approx(expected.statistic, abs=1e-3)


def test_each_block_is_read_once():
    reads = []

    def counted(block):
        reads.append(block.shape)
        return block

    X, Y = (
        da.from_array(M, chunks=(-1, 5)).map_blocks(counted, meta=np.empty((0, 0)))
        for M in independent(np.random.default_rng(0))[:2]
    )
    permutation_test(X, Y)
    assert len(reads) == X.npartitions + Y.npartitions


def test_constants_explain_nothing():
    X, Y, _ = independent(np.random.default_rng(0))
    assert permutation_test(np.ones_like(X), Y).p_value == 1
    assert permutation_test(X, np.ones_like(Y)).p_value == 1


def test_bad_input_is_named():
    X, Y, _ = independent(np.random.default_rng(0))
    for count in (0, 2.5, 10**9):
        with pytest.raises(DataError, match="n_permutations"):
            permutation_test(X, Y, n_permutations=count)
    with pytest.raises(DataError, match="nothing to permute"):
        permutation_test(X[:2], Y[:2])
    X[4, 2] = np.inf
    with pytest.raises(DataError, match="row 4, column 2"):
        permutation_test(X, Y)
