import numpy as np
from scipy import sparse

from dppflow.calcium.scoring import centres, f1_score


def test_a_region_serves_one_label_within_five_pixels():
    masks = np.zeros((3, 30, 40), bool)
    masks[0, 9:12, 10:12] = masks[1, 20, 30] = masks[2, 2, 2] = True
    found = centres(sparse.csr_array(masks.reshape(3, -1)), (30, 40))
    assert found.tolist() == [[10, 10.5], [20, 30], [2, 2]]
    labels = np.array([[10, 8], [10, 12], [20, 35], [4, 4]])
    assert f1_score(labels, found) == 2 * 2 / 7
    assert f1_score(labels, found[:0]) == 0
