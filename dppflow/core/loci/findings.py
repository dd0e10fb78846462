"""What a map produces beside its ``Estimate``, before labels are put on it.

The arrays of one class are the columns of one table. Predictors and responses are positions in X
and Y, and effects are in the user's units.
"""

from dataclasses import dataclass

from dppflow.core.arrays import Floats, Indices, Mask

PRIVATE = -1  # the component of a locus that acts on one response


@dataclass(frozen=True)
class SparseEffects:
    """The non-zero entries of S, which is p × m. The coefficients are B Vᵀ + S."""

    predictor: Indices
    response: Indices
    value: Floats


@dataclass(frozen=True)
class Loci:
    """The loci with a discovery, strongest first. A locus's number is its position here."""

    lead: Indices
    component: Indices  # a column of B and V, or PRIVATE
    evidence: Floats  # log₁₀ of the Bayes factor


@dataclass(frozen=True)
class CredibleSets:
    """The members of each locus's 95% credible set, by locus and then by falling ``pip``."""

    locus: Indices
    predictor: Indices
    pip: Floats


@dataclass(frozen=True)
class Pairs:
    """The discoveries, by rising q. An effect is that of one unit of the locus's lead."""

    locus: Indices
    response: Indices
    effect: Floats
    se: Floats
    q: Floats
    shared: Mask


@dataclass(frozen=True)
class Neighbours:
    """The markers that compete with the lead at each of the leading loci."""

    locus: Indices
    predictor: Indices
    r2: Floats  # with the lead
    evidence: Floats  # −log₁₀ P of the marker for what the locus acts on


@dataclass(frozen=True)
class ByGenotype:
    """Each leading locus's strongest response, less the covariates, by the value of the lead.

    A row is a genotype, or a fifth of the samples where the predictor takes many values. No
    sample's own values are kept.
    """

    locus: Indices
    response: Indices
    dose: Floats
    count: Indices
    quantiles: Floats  # rows × (10, 25, 50, 75, 90%); NaN for fewer than five samples


@dataclass(frozen=True)
class Calibration:
    """The share of the scan's pairs beyond each |z|. Without signal, all three agree."""

    z: Floats
    observed: Floats  # with the shared loci that show in the hidden factors taken off
    permuted: Floats  # with the samples of X permuted
    expected: Floats  # for a normal score


@dataclass(frozen=True)
class Findings:
    """All that a map adds to B Vᵀ. Its components are sparse, not orthogonal."""

    fdr: float
    sparse: SparseEffects
    loci: Loci
    sets: CredibleSets
    pairs: Pairs
    neighbours: Neighbours
    by_genotype: ByGenotype
    calibration: Calibration
    evidence: Floats  # p: −log₁₀ P of a predictor's strongest link to a response or a component
    factor_shares: Floats  # of the responses' variance, for each hidden factor
    heritability: Floats  # m: the share of the noise that follows kinship; NaN without kinship
    kinship: str  # "none", "whole genome" or "other chromosomes"
    inflation: float  # by which permuted data say that z² must be divided; at least 1
