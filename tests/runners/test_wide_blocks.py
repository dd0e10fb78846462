from contextlib import closing

import dask.array as da
import numpy as np
import pytest

from dppflow.runners.dask.runner import DaskRunner
from dppflow.runners.dask.threads import Threads
from dppflow.runners.serial import Runner
from dppflow.runners.totals import Rows


def describe(block, columns):
    yield "sums", Rows([block.sum(axis=0)])
    yield "blocks", Rows([np.array([[block.shape[1], block.flags.f_contiguous]])])


@pytest.mark.parametrize("lazy", [False, True])
def test_wide_blocks_of_a_tall_matrix_keep_its_values_and_its_order_in_memory(lazy):
    matrix = np.random.default_rng(0).integers(3, size=(400, 60_000), dtype=np.int8).T
    source = da.from_array(matrix.T, (30, -1), name=False).T if lazy else matrix
    with closing(DaskRunner(Threads(2)) if lazy else Runner()) as runner:
        usual, wide = (runner.sweep_columns("", source, describe, wide=on) for on in (False, True))
    np.testing.assert_array_equal(wide["sums"].joined(), matrix.sum(axis=0))
    (narrowest, _), (widest, _) = (each["blocks"].joined().max(axis=0) for each in (usual, wide))
    assert narrowest < 40 and 170 < widest <= 192 and wide["blocks"].joined()[:, 1].all()
