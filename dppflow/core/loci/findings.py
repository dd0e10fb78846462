"""What a map produces beside its ``Estimate``, before labels are put on it.

The arrays of one class are the columns of one table. Predictors and responses are positions in X
and Y, and effects are in the user's units. With founder probabilities, a marker goes by its first
column. Pickles hold these classes by the names of their fields, so a new field defaults to None.
"""

from dataclasses import dataclass

from dppflow.core.arrays import Floats, Indices, Mask

PRIVATE = -1  # the component of a locus that acts on one response
UNTESTED = -1  # the best predictor of a response that has none
TERMS = ("additive", "dominance", "interaction", "founders")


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
    purity: Floats | None = None  # the least |r| between two members of the credible set
    region: Indices | None = None  # from 0; loci whose credible sets overlap share one
    term: Indices | None = None  # into TERMS


@dataclass(frozen=True)
class CredibleSets:
    """The members of each locus's 95% credible set, by locus and then by falling ``pip``."""

    locus: Indices
    predictor: Indices
    pip: Floats


@dataclass(frozen=True)
class Pairs:
    """The discoveries, by rising q. An effect is that of one unit of the locus's lead.

    For a term of several columns, it is the standard deviation among the founders' or the
    contexts' effects. The marginal figures are the plain scan's, at the lead.
    """

    locus: Indices
    response: Indices
    effect: Floats
    se: Floats
    q: Floats
    shared: Mask
    marginal_effect: Floats | None = None
    marginal_se: Floats | None = None
    marginal_log_p: Floats | None = None  # natural
    frequency: Floats | None = None  # of the effect allele, where the response was observed


@dataclass(frozen=True)
class ByResponse:
    """A row for each response, with its best marker in the plain scan."""

    n: Indices
    predictor: Indices  # or UNTESTED
    log_p: Floats  # natural
    q: Floats  # for "this response has no locus"


@dataclass(frozen=True)
class BayesFactors:
    """The variants around each listed locus, given the other loci. Absent ones were far weaker."""

    locus: Indices
    predictor: Indices
    log_bf: Floats  # natural


@dataclass(frozen=True)
class Levels:
    """Each founder's effect, or the effect in each context, at a pair's lead in the plain scan."""

    pair: Indices  # a row of the pairs, followed by the looser pairs
    level: Indices  # into the level names
    effect: Floats
    se: Floats


@dataclass(frozen=True)
class FounderProfile:
    """The founders' effects on each leading locus's strongest response, along its chromosome."""

    locus: Indices
    predictor: Indices
    level: Indices
    effect: Floats


@dataclass(frozen=True)
class TermEffects:
    """The coefficients of dominance and interactions, which B Vᵀ + S leaves out.

    The columns are those of ``Terms``, made of doses less the estimate's ``predictor_mean``, and
    of the interaction's coded columns less ``context_mean``, over ``context_spread``.
    """

    predictor: Indices
    column: Indices  # into Terms.names
    response: Indices
    value: Floats
    mean: Floats  # of the column over the samples, which stands in for a missing call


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
    kinship: str  # what the noise follows, as "none", "other chromosomes" or "supplied"
    inflation: float  # of z² over its null law
    # The rows that follow those of loci, sets and pairs, for reading the map at a looser rate.
    looser_loci: Loci | None = None
    looser_sets: CredibleSets | None = None
    looser_pairs: Pairs | None = None  # of any locus, with q above fdr and rising
    by_response: ByResponse | None = None
    bayes_factors: BayesFactors | None = None
    levels: Levels | None = None
    level_names: tuple[str, ...] | None = None
    founder_profile: FounderProfile | None = None
    term_effects: TermEffects | None = None
    dominance_span: tuple[float, float] | None = None  # the doses of the two homozygotes
    interaction: int | None = None  # a place among the covariates of the model's coding
    context_mean: Floats | None = None
    context_spread: Floats | None = None
