"""What a fit produces, before labels are put on it."""

from dataclasses import dataclass

from dppflow.core.arrays import Floats


@dataclass(frozen=True)
class Estimate:
    """The model ``Y ≈ intercept + covariates @ covariate_coef.T + X @ B @ V.T``, in user's units.

    Unselected predictors and responses have rows of exact zeros. Components are in the
    canonical form of ``canonical_factors``: ``V / response_scale[:, None]`` is orthonormal, and
    the scores ``X @ B`` are orthogonal with root mean squares ``strength``, largest first.
    """

    B: Floats  # p × rank
    V: Floats  # m × rank
    strength: Floats  # rank
    intercept: Floats  # m
    covariate_coef: Floats  # m × coded covariates
    predictor_mean: Floats  # p; replaces the missing values of new X
    predictor_scale: Floats  # p; standard deviations, which make the rows of B comparable
    response_scale: Floats  # m; the unit in which each response was fitted
    n_samples: int
    sigma: float  # the noise's typical standard deviation, in the units of Y; NaN if unknown
    lam: float  # NaN where a method has none
