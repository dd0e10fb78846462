import pickle

import numpy as np
import pytest

from dppflow.core.association import digits, instructions
from dppflow.core.association.products import Traits, exceeding, products
from dppflow.core.doses import as_doses, count_doses


def study(n, p, m, missing=0.03):
    """Frequencies from singletons to their mirror image, and traits with Cauchy tails."""
    rng = np.random.default_rng(n + p + m)
    X = rng.binomial(2, rng.beta(0.4, 0.4, p), (n, p)).astype(float)
    X[rng.random((n, p)) < missing * rng.integers(2, size=p)] = np.nan
    Y = rng.normal(size=(n, m))
    Y[:, ::3] = rng.standard_cauchy(Y[:, ::3].shape)
    Y = ((Y - Y.mean(0)) / Y.std(0) * 10.0 ** rng.integers(-6, 6, m)).astype(np.float32)
    return X, Y


def truth(X, Y):
    """The means, the products, and the products' standard deviations."""
    mean = np.nanmean(X, axis=0)
    centred = np.nan_to_num(X - mean)
    return mean, centred.T @ Y, np.outer(np.linalg.norm(centred, axis=0), Y.std(0, dtype=float))


def coded(X, dtype="i1", code=-127):
    return np.asfortranarray(np.nan_to_num(X, nan=code).astype(dtype)), code


SHAPES = [(30, 40, 1), (343, 200, 600), (257, 97, 33), (1025, 17, 10), (33_000, 13, 7)]


@pytest.mark.parametrize("shape", SHAPES)
def test_products_and_large_pairs_are_numpys_whatever_the_path(shape, monkeypatch):
    X, Y = study(*shape)
    mean, expected, deviation = truth(X, Y)
    limits = np.where(deviation > 0, 1.5 * deviation, np.inf)
    results = []
    for kind in instructions.CHOSEN, None:
        monkeypatch.setattr(instructions, "CHOSEN", kind)
        found = products(*coded(X), mean, Traits(Y))
        assert (abs(found - expected) <= 1e-4 * deviation).all()
        results.append(exceeding(*coded(X), mean, Traits(Y), limits, np.arange(shape[2])))
    marker, trait, product = results[0]
    np.testing.assert_equal((marker, trait), np.nonzero(abs(expected) >= limits))
    np.testing.assert_allclose(product, expected[marker, trait], rtol=1e-4)
    np.testing.assert_equal(*results)


@pytest.mark.parametrize("n", [100, 40_000])
def test_a_pair_exactly_at_its_limit_is_kept_and_one_just_below_is_not(n):
    X, Y = study(n, 60, 40)
    mean, traits, every = truth(X, Y)[0], Traits(Y), np.arange(40)
    sizes = abs(exceeding(*coded(X), mean, traits, np.zeros(60))[2]).reshape(60, 40)
    assert len(exceeding(*coded(X), mean, traits, sizes, every)[0]) == sizes.size
    assert not len(exceeding(*coded(X), mean, traits, np.nextafter(sizes, np.inf), every)[0])


def test_a_trait_whose_roundings_would_all_go_one_way_is_not_lost():
    """Carriers lie just below half a step, and the others just above minus half a step."""
    x = np.random.default_rng(0).integers(2, size=(50_000, 1)) * 2.0
    y = (x - 1) * 0.49
    y[::128], y[1::128] = 127, -127
    mean, expected, _ = truth(x, y)
    assert len(exceeding(*coded(x), mean, Traits(y), 0.9999 * abs(expected[0]))[0]) == 1


@pytest.mark.skipif(instructions.CHOSEN is None, reason="no 8-bit product on this processor")
def test_the_screen_passes_few_needless_pairs_among_many_samples():
    rng = np.random.default_rng(0)
    X, Y = rng.binomial(2, 0.3, (50_000, 100)), rng.standard_t(6, (50_000, 100))
    mean, expected, deviation = truth(X, Y / Y.std(0))
    rounded, levels = Traits(Y / Y.std(0)).in_digits(1), np.zeros(100, int)
    pairs = digits.screen(as_doses(*coded(X)), mean, rounded, 2 * deviation[:, :1], levels)
    assert len(pairs) <= (abs(expected) > 1.5 * deviation).sum()


def test_more_pairs_than_the_screen_has_room_for():
    X, Y = study(20, 700, 700)
    mean, expected, deviation = truth(X, Y)
    product = exceeding(*coded(X), mean, Traits(Y), np.zeros(700))[2]
    assert (abs(product.reshape(700, 700) - expected) <= 1e-4 * deviation).all()


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(
    ("dtype", "code"), [("i1", -1), ("u1", 255), ("u1", 3), ("i2", -9), ("f4", None), (">f8", None)]
)
def test_the_stored_type_and_order_change_nothing(dtype, code, order):
    X, Y = study(301, 37, 5)
    mean, _, deviation = truth(X, Y)
    block = np.array(X if code is None else coded(X, dtype, code)[0], dtype, order=order)
    traits, limits = pickle.loads(pickle.dumps(Traits(Y))), deviation[:, 0]
    expected = exceeding(*coded(X), mean, Traits(Y), limits)
    np.testing.assert_equal(exceeding(block, code, mean, traits, limits), expected)
    counts = (X[:, :, None] == [0, 1, 2]).sum(axis=0)
    np.testing.assert_equal(count_doses(as_doses(block, code)), counts)


@pytest.mark.parametrize(
    ("change", "code"),
    [
        (lambda X: X * 0.9, None),
        (lambda X: X + 1e9, None),
        (lambda X: coded(X * 60)[0], -127),
        (lambda X: coded(X - 1)[0], -127),
        (lambda X: coded(X + 1, "u1", 0)[0], 0),
        (lambda X: np.nan_to_num(X + 1).astype("u1"), None),
        (lambda X: np.nan_to_num(X - 1).astype("i1"), 255),
        (lambda X: X > 0, None),
    ],
)
def test_predictors_that_are_not_doses(change, code):
    X, Y = study(1500, 20, 6)
    block = change(X)
    mean, expected, deviation = truth(np.where(block.astype(float) == code, np.nan, block), Y)
    assert (abs(products(block, code, mean, Traits(Y)) - expected) <= 1e-4 * deviation).all()
    limits = np.where(deviation > 0, deviation, np.nan)
    found = exceeding(block, code, mean, Traits(Y), limits, np.arange(6))
    np.testing.assert_equal(found[:2], np.nonzero(abs(expected) >= limits))


def test_shapes_that_disagree_are_refused_before_a_kernel_sees_them():
    X, Y = study(50, 4, 3)
    with pytest.raises(ValueError, match="traits' samples"):
        products(*coded(X[1:]), np.ones(4), Traits(Y))
    with pytest.raises(ValueError, match="a limit for each marker"):
        exceeding(*coded(X), np.ones(4), Traits(Y), np.ones(3))
    with pytest.raises(IndexError):
        exceeding(*coded(X), np.ones(4), Traits(Y), np.ones((4, 2)), np.arange(3))
