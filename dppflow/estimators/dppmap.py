"""The estimator that maps loci to responses."""

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from typing import Any, Self

import numpy as np
from sklearn.utils import Tags

from dppflow.core.arrays import Indices
from dppflow.errors import DataError
from dppflow.estimators import options
from dppflow.estimators.base import FactoredRegressor
from dppflow.io.problem import Problem, read_problem
from dppflow.methods.clusters.fit import find_clusters
from dppflow.methods.mapping.fit import Asked, fit_map
from dppflow.model.mapping import findings_of
from dppflow.routes.pairs.opening import open_study
from dppflow.routes.preprocessing import (
    find_empty_samples,
    naming_bad_cells,
    open_problem,
    without_empty_samples,
)
from dppflow.runners.serial import Runner


class DPPMap(FactoredRegressor):
    """Which predictors drive which responses, and how surely.

    The coefficients are B Vᵀ + S: components in which a few loci act on the same responses, and
    effects of one locus on one response. The noise may have hidden factors, heavy tails, any
    units and related samples. After ``fit``, ``table("loci")``, ``table("sets")`` and
    ``table("pairs")`` list the loci, their 95% credible sets and the discoveries.

    Parameters
    ----------
    fdr : float
        The false discovery rate of the reported pairs. It does not change the coefficients.
    random_state : int or None
        Seeds the permutations of the calibration plot and of an image's clusters. The loci and
        pairs do not depend on it.
    kinship : "auto", "none", "predictors", a square array or frame, or a file
        As for ``scan``. By default it comes from X, if that holds genotypes.
    factors : "auto" or int
        The number of hidden factors in the responses.
    maf : float
        Map only markers with at least this minor allele frequency.
    dominance : bool
        Also map the heterozygotes' departure from the homozygotes' midpoint.
    """

    # Estimators that were pickled before these options existed have their defaults.
    kinship: Any = "auto"
    factors: int | str = "auto"
    maf: float = 0.0
    dominance: bool = False

    def __init__(
        self,
        *,
        fdr: float = 0.05,
        random_state: int | None = 0,
        kinship: Any = "auto",
        factors: int | str = "auto",
        maf: float = 0.0,
        dominance: bool = False,
    ) -> None:
        self.fdr = fdr
        self.random_state = random_state
        self.kinship = kinship
        self.factors = factors
        self.maf = maf
        self.dominance = dominance

    def fit(
        self,
        X: Any,
        y: Any,
        *,
        covariates: Any = None,
        groups: Any = None,
        interaction: Any = None,
        join: str = "exact",
        checkpoint: str | PathLike[str] | None = None,
    ) -> Self:
        """Map the responses ``y`` on the predictors ``X``.

        ``groups`` names each sample's individual, family or cage, as a random effect.
        ``interaction`` is a number or category on which effects may depend, and is also a
        covariate. The other arguments are those of ``DPP.fit``.
        """
        asked = self._asked()
        problem = read_problem(
            X, y, covariates=covariates, groups=groups, interaction=interaction, join=join
        )
        (n, p), m = problem.X.shape, problem.Y.shape[1]
        work = 2.0 * (n * p * m + n * min(n, 2048) * (p + 10 * m))
        identity = {"estimator": type(self).__name__, "kinship": self.kinship}
        identity["interaction"] = problem.interaction
        identity |= {name: value for name, value in vars(asked).items() if name != "fdr"}
        with open_problem(problem, work=work, checkpoint=checkpoint, identity=identity) as opened:
            runner, problem = opened
            study = open_study(runner, problem, kinship=self.kinship, maf=asked.maf)
            found = fit_map(study, asked)
            clusters = find_clusters(study, found.findings.loci.lead, asked.random_state)
        return self._adopt(
            problem, found.estimate, findings=found.findings, clusters=clusters, notes=found.notes
        )

    def _asked(self) -> Asked:
        fdr = options.number("fdr", self.fdr, positive=True)
        if fdr >= 1:
            raise DataError(f"fdr is {self.fdr!r}. Give a share below 1, such as 0.05 for 5%.")
        maf = options.number("maf", self.maf)
        if maf >= 0.5:
            raise DataError(f"maf is {self.maf!r}. Give a frequency below 0.5, such as 0.01.")
        automatic = isinstance(self.factors, str) and self.factors == "auto"
        factors = None if automatic else options.whole("factors", self.factors, 0)
        dominance = options.flag("dominance", self.dominance)
        return Asked(fdr, options.seed(self.random_state), factors, maf, dominance)

    def _supports(
        self, runner: Runner, problem: Problem, subsets: Sequence[Indices]
    ) -> list[tuple[Indices, Indices]]:
        """The credible sets' members and the pairs' responses, in a map of each subset of rows."""
        asked = replace(self._asked(), fdr=findings_of(self._fitted).fdr)
        supports = []
        for rows in subsets:
            part = problem.take(np.sort(rows))
            part = without_empty_samples(part, find_empty_samples(runner, part.Y))
            with naming_bad_cells(part):
                study = open_study(runner, part, kinship=self.kinship, maf=asked.maf)
                found = fit_map(study, asked).findings
            supports.append((np.unique(found.sets.predictor), np.unique(found.pairs.response)))
        return supports

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # it fits only what stands out from chance
        return tags
