import numpy as np
import pytest
from numpy.testing import assert_allclose

from dppflow.core.columns import standardized
from dppflow.core.folds import FoldSums, make_fold

RNG = np.random.default_rng(0)
M = RNG.normal(size=(40, 3)) + 7
AGE = RNG.normal(size=40)
TRAIN, TEST = np.arange(28), np.arange(28, 36)


def residuals(Z, learn, show):
    return M[show] - Z[show] @ np.linalg.lstsq(Z[learn], M[learn])[0]


def test_held_out_rows_get_the_training_rows_fit():
    Z = np.column_stack([np.ones(40), AGE, 2 * AGE])
    fold = make_fold(Z, True, TRAIN, TEST)
    assert fold.n_free == 26
    assert_allclose(fold.adjust(M)[TEST], residuals(Z, TRAIN, TEST))


@pytest.mark.parametrize("trace", [0.0, 1e-4], ids=["absent", "all but absent"])
def test_a_level_that_the_training_rows_lack_is_fitted_where_it_occurs(trace):
    site = np.isin(np.arange(40), [30, 31]) + trace * RNG.normal(size=40)
    Z = np.column_stack([np.ones(40), AGE, site - site.mean()])
    fold = make_fold(Z, True, TRAIN, TEST)
    adjusted = fold.adjust(M)
    assert_allclose(adjusted[TRAIN], residuals(Z, TRAIN, TRAIN), atol=1e-9)
    assert_allclose(adjusted[30], -adjusted[31], atol=2e-3)
    if not trace:
        others = np.setdiff1d(TEST, [30, 31])
        assert_allclose(adjusted[others], residuals(Z[:, :2], TRAIN, others))
    assert_allclose(fold.adjust(Z)[:36], 0, atol=1e-9)
    assert_allclose(standardized(M, None, fold, False), adjusted, atol=1e-9)
    train, test = FoldSums([fold])(M)
    assert_allclose(train[0], np.square(adjusted[TRAIN]).sum(axis=0))
    assert_allclose(test[0], np.square(adjusted[TEST]).sum(axis=0))
