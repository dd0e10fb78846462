"""Whether a locus drives hidden factors, or is only correlated with them by chance or ancestry."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri, logsumexp, softmax

from dppflow.core.arrays import Floats, Mask
from dppflow.core.loci.mixture import log_bayes_factors

# The level of each of two tests. An error brings thousands of false pairs, so among 25 loci they
# may err in 5% of studies.
_LEVEL = 0.001
_LEAST_EVIDENCE = -np.log(_LEVEL) - 2  # a log Bayes factor for one score that is as rare
_SLAB = 25.0  # the prior variance of a z that is not chance
# Ancestry is assumed where the typical marker follows a factor so much more than chance allows.
# With 100 independent markers, the median itself is out by 25%.
_STRATIFIED = 2.0


@dataclass(frozen=True)
class Driving:
    """Arrays are loci × factors unless stated."""

    driven: Mask  # the factors whose correlation with a locus counts as its effect
    means: Floats  # of the part of that correlation which is not chance
    evidence: Floats  # each locus's log Bayes factor

    @classmethod
    def of(cls, scores: Floats, variances: Floats, loadings: Floats) -> "Driving":
        """A locus may drive a few factors, or the combination that makes up some responses.

        The factors' rotation is arbitrary, and a region of a smooth image is such a combination.
        """
        squares, count = scores**2 / variances, max(len(loadings), 1)
        driven = squares > chdtri(1, _LEVEL / count)
        means = driven * scores * _SLAB / (1 + _SLAB)
        evidence = (driven * (_log_bayes_factor(squares) - np.log(count))).sum(axis=1)
        for locus in range(len(scores) if len(loadings) else 0):
            errors = np.sqrt(variances[locus] @ loadings**2 + 1e-300)
            z = scores[locus] @ loadings / errors
            logs = _log_bayes_factor(z * z)
            if (along := logsumexp(logs) - np.log(len(z))) > evidence[locus] + _LEAST_EVIDENCE:
                driven[locus], evidence[locus] = True, along
                means[locus] = variances[locus] * (loadings @ (softmax(logs) * z / errors))
        return cls(driven, means, evidence)


def stratification(markers: Floats, factors: Floats, freedom: int) -> Floats:
    """The variance of the typical marker's score with each factor, where that is far from chance.

    This is genomic control. A factor that is a population has more of it than any kinship gives.
    """
    typical = np.median(np.square(markers.T @ factors), axis=0) / chdtri(1, 0.5)
    return np.where(typical > _STRATIFIED * np.square(factors).sum(axis=0) / freedom, typical, 1.0)


def _log_bayes_factor(squares: Floats) -> Floats:
    return log_bayes_factors(squares, np.sqrt([_SLAB]))[..., 0]
