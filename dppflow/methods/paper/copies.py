"""The variant that the paper's theorems cover: each step sees its own independent copy of Y."""

import numpy as np

from dppflow.core import screening
from dppflow.core.arrays import Floats
from dppflow.core.products import Selection
from dppflow.core.projection import Directions
from dppflow.core.regression import Path, PathFit
from dppflow.methods.common import Options
from dppflow.methods.paper.algorithm import Outcome, Plan, padded
from dppflow.routes.data import FoldedData
from dppflow.routes.responses import Responses


def on_independent_copies(data: FoldedData, plan: Plan, options: Options) -> Outcome:
    """Algorithm 1 on four copies of Y, each with noise of standard deviation 2σ."""
    f, fold, sigma = plan.fold, data.folds[plan.fold], 2 * plan.sigma
    copies = data.independent_copies(plan.sigma)

    def regress(Y: Responses, V: Floats) -> tuple[Floats, PathFit]:
        targets = Y.scores(f, V)[None]
        return targets, data.X.solve("Regression", [Path(f, targets, plan.lams)], options.solver)[0]

    squares = copies[0].squares(f)
    threshold = screening.norm_threshold(sigma, fold.n, data.p, data.m, options.alpha)
    strong = (squares >= threshold) & (squares > 0)
    chosen = Selection(np.flatnonzero(strong))
    vectors, values = copies[0].components(f, chosen)
    V = np.zeros((len(strong), plan.rank))
    V[strong] = copies[0].loadings({f: (chosen, fold.embed(padded(vectors / values, plan.rank)))})[
        f
    ]
    _, first = regress(copies[1], V)

    threshold = screening.projection_threshold(sigma, plan.rank, data.p, data.m, options.beta)
    directions = Directions.of(fold, first.fitted, threshold, strong)
    V = copies[2].project({f: [directions]}, loadings=True)[f][0].V
    targets, second = regress(copies[3], V)
    return Outcome(targets, second, V, first.converged and second.converged)
