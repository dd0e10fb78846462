import numpy as np
import pytest

from dppflow.calcium.search.shapes import body, measure

Y, X = np.indices((41, 41)) - 20
DISC = np.hypot(Y, X) <= 6


def test_an_ellipse_is_full_and_a_cross_is_not():
    assert measure(np.hypot(Y / 6, X / 12) <= 1) == pytest.approx((2 * 72**0.5, 0.5, 1), rel=0.05)
    _, roundness, fullness = measure((np.minimum(abs(Y), abs(X)) <= 1) & (np.hypot(Y, X) <= 9))
    assert roundness == pytest.approx(fullness)
    assert fullness < 0.6


def test_a_body_gains_its_nucleus_and_loses_its_dendrite():
    cell = DISC & (np.hypot(Y, X) > 3) | (Y == 0) & (X > 5)
    assert np.sum(body(cell) ^ DISC) <= 2


def test_a_swelling_stays_part_of_its_dendrite():
    dendrite = (np.hypot(Y, X) <= 4) | (Y == 0)
    np.testing.assert_array_equal(body(dendrite), dendrite)
