"""The variant that the paper's theorems cover: each step sees its own independent copy of Y."""

from collections.abc import Mapping

import numpy as np

from dppflow.core import screening
from dppflow.core.arrays import Floats
from dppflow.core.products import Product, Selection
from dppflow.core.projection import Directions, whitening
from dppflow.core.regression import Path, PathFit
from dppflow.core.splitting import Splitting
from dppflow.methods.paper.algorithm import Outcome, Plan, Rules, padded
from dppflow.routes import blocks
from dppflow.routes.responses import StreamedResponses
from dppflow.routes.study import Study
from dppflow.runners.totals import Parts, Rows


def on_independent_copies(study: Study, plan: Plan, rules: Rules) -> Outcome:
    """Algorithm 1 on four copies of Y, each with noise of deviation 2σ."""
    assert isinstance(study.Y, StreamedResponses)
    key, fold, m = plan.fold, study.folds[plan.fold], study.problem.Y.shape[1]
    copies = [study.Y.split(Splitting(study.preparation.seed, plan.sigma, i)) for i in range(4)]
    sizes = study.p, study.m

    def regress(Y: StreamedResponses, V: Floats) -> tuple[Floats, PathFit]:
        targets = Y.sweep("Projecting", blocks.scores, {key: V})[key]["scores"][None]
        return targets, study.X.solve("Regression", [Path(key, targets, plan.lams)], rules.solving)[
            0
        ]

    squares = copies[0].sweep("Screening", _squares, {key: None})[key]["squares"]
    strong = squares >= screening.norm_threshold(2 * plan.sigma, fold.n, *sizes, rules.alpha)
    strong &= squares > 0
    chosen = Selection(np.flatnonzero(strong))
    vectors, values = copies[0].summarise("Screening", Product.basis, {key: ([chosen], (fold,))})[
        key
    ]
    V = np.zeros((m, plan.rank))
    back = padded(vectors / values, plan.rank)
    V[strong] = copies[0].sweep("Screening", blocks.loadings, {key: (chosen, back)})[key]["V"]
    _, first = regress(copies[1], V)

    threshold = screening.projection_threshold(2 * plan.sigma, plan.rank, *sizes, rules.beta)
    job = blocks.Projecting([Directions.of(fold, first.fitted, threshold, strong)], loadings=True)
    sums = copies[2].sweep("Projecting", blocks.project, {key: job}, None)[key]
    V = np.zeros((m, plan.rank))
    V[sums["J", 0]] = sums["T", 0] @ whitening(sums["S", 0])[0]
    targets, second = regress(copies[3], V)
    return Outcome(targets, second, V, first.converged and second.converged)


def _squares(block: blocks.Block, work: Mapping[int, None]) -> Parts:
    for key in work:
        yield (key, "squares"), Rows([np.square(block.clean(block.everything)).sum(axis=0)])
