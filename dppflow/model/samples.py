"""The scores of some of a fit's own samples, which the record keeps for its report."""

from contextlib import nullcontext
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dppflow.core.arrays import Floats, as_floats
from dppflow.core.estimate import Estimate
from dppflow.io.table import Table
from dppflow.runners.serial import Runner
from dppflow.runners.session import open_runner
from dppflow.runners.totals import Parts

COMPONENTS = 6  # as many as a report draws
_RUNS, _RUN_LENGTH = 8, 250  # of neighbouring samples, so that few chunks of a tall X are read


def sample_scores(estimate: Estimate, X: Table) -> Floats | None:
    """``X @ B`` for up to 2,000 samples, sorted, so that a row's place names nobody."""
    B = estimate.B[:, :COMPONENTS]
    used = np.flatnonzero(B.any(axis=1))
    if not len(used):
        return None
    n, rows = X.shape[0], np.arange(min(X.shape[0], _RUNS * _RUN_LENGTH))
    rows += rows // _RUN_LENGTH * ((n - len(rows)) // (_RUNS - 1))
    part = X.take_columns(used).take(rows)
    with open_runner([part], work=0) if part.lazy else nullcontext(Runner()) as runner:
        given = B[used], estimate.predictor_mean[used], X.missing
        scores = runner.sweep_columns("Scores", part.values, _scores, *given)["scores"]
    return scores[np.argsort(scores[:, 0])]


def _scores(
    block: NDArray[Any], columns: slice, B: Floats, means: Floats, missing: int | None
) -> Parts:
    values = as_floats(block, missing)
    yield "scores", np.where(np.isfinite(values), values, means[columns]) @ B[columns]
