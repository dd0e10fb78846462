"""One design serves many solves, threads and processes, and kernels need no writable cache."""

import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dppflow.core.solver.solve import Design, Penalty, solve


def fitted(design, Y):
    penalty = Penalty(0.3 * design.largest_penalty(Y))
    return design.times(solve(design, Y, penalty, tol=1e-10, max_iter=10_000))


def test_threads_that_share_a_design_get_their_own_answers():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((120, 400))
    responses = [X[:, 9 * i : 9 * i + 9] @ rng.standard_normal((9, 3)) for i in range(40)]
    shared = Design(X)
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda Y: fitted(shared, Y), responses))
    assert_allclose(together, [fitted(Design(X), Y) for Y in responses], atol=1e-8)


def test_a_used_design_pickles_without_its_caches_and_takes_read_only_data():
    rng = np.random.default_rng(0)
    X, Y = np.asfortranarray(rng.standard_normal((60, 50))), rng.standard_normal((60, 2))
    X.flags.writeable = Y.flags.writeable = False
    design = Design(X)
    expected = fitted(design, Y)
    packed = pickle.dumps(design)
    assert len(packed) < X.nbytes + 500
    assert_allclose(fitted(pickle.loads(packed), Y), expected, atol=1e-12)


def test_the_gram_cache_is_right_and_stays_smaller_than_the_data():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((50, 2000))
    design = Design(X)
    tracemalloc.start()
    for _ in range(100):
        rows = rng.choice(rng.choice([60, 2000]), 50, replace=False)
        assert np.abs(design.gram(rows) - X[:, rows].T @ X[:, rows]).max() < 1e-12
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held < 1.1 * X.nbytes


@pytest.mark.parametrize("shape", [(70, 3001, 5), (70, 3001, 1), (3000, 37, 30), (9000, 15, 6)])
def test_products_follow_the_residual_even_when_it_changes_in_place(shape):
    n, p, r = shape
    rng = np.random.default_rng(0)
    X, R = rng.standard_normal((n, p)), rng.standard_normal((r, n))
    design, rows = Design(X), np.arange(0, p, 2)
    for _ in range(2):
        assert_allclose(design.products(R), X.T @ R.T, atol=1e-10)
        assert_allclose(design.some_products(R, rows), X.T[rows] @ R.T, atol=1e-10)
        R[-1, -1] += 1


def test_only_true_copies_are_merged():
    x, y = np.random.default_rng(0).standard_normal((2, 20))
    # Reflected in the direction that finds candidates, a column keeps its norm and projection.
    direction = np.sin(np.arange(1.0, 21) ** 2)
    mirror = x - 2 * direction * (x @ direction) / (direction @ direction)
    columns = [x, mirror, y, -mirror, 2 * x, x + 1e-9 * y, 0 * x, -x, x]
    design = Design(np.column_stack(columns))
    assert_array_equal(design.columns, [columns[j] for j in (0, 1, 2, 4, 5)])
    assert_array_equal(design.duplicates, [3, 2, 1, 1, 1])
