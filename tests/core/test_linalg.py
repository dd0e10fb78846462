import numpy as np
import pytest
from numpy.testing import assert_allclose

from dppflow.core.linalg import orthonormal, without


@pytest.mark.parametrize("n", [50, 5000])
@pytest.mark.parametrize("extra", ["none", "sum", "zero"])
def test_a_basis_spans_its_columns_and_no_more(n, extra):
    M = np.random.default_rng(0).normal(size=(n, 3)) * [1e-8, 1, 1e8]
    more = {"none": M[:, :0], "sum": M[:, [1]] + 1e8 * M[:, [0]], "zero": np.zeros((n, 1))}
    basis = orthonormal(np.hstack([M, more[extra]]))
    assert_allclose(basis.T @ basis, np.eye(3), atol=1e-12)
    for order in "CF":
        assert_allclose(without(basis, np.asarray(M / M.std(axis=0), order=order)), 0, atol=1e-9)
