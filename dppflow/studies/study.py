"""A study with what real ones have: linkage, hidden factors, relatives and effects of two kinds."""

import math
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from dppflow.core.arrays import Floats, Indices
from dppflow.errors import DataError
from dppflow.io.sites import Sites
from dppflow.io.table import Table
from dppflow.simulation import check_count, resolve_seed
from dppflow.studies.genotypes import draw_genotypes
from dppflow.studies.responses import Genes, Voxels

_COMMON = 0.1  # the least minor allele frequency of a causal marker
_CIS_EFFECT = 0.5  # in deviations of the noise, for one deviation of the genotype
_CIS_DISTANCE = 50_000  # mean bases from a gene to its marker
_FACTORS = 10
_COVARIATE_EFFECT = 0.15
_HERITABILITY = 0.25  # among relatives, of all but the hidden factors and covariates

_Effect = tuple[int, int, float, int | None]  # marker, response, size and component


@dataclass(frozen=True, eq=False)
class Study:
    """Genotypes ``X`` and responses ``Y``, as ``dppflow.read`` would give them, and the answer.

    ``effects`` holds the true coefficients, sparse and p × m. ``truth`` lists them by name, with
    the columns predictor, response, effect and component (empty for a cis effect). ``groups``
    names each sample's family, or is None if all are unrelated.
    """

    X: Table
    Y: Table
    covariates: pd.DataFrame
    groups: pd.Series | None
    effects: csr_array
    truth: pd.DataFrame


def simulate_study(
    kind: str = "eqtl",
    *,
    n: int = 300,
    p: int = 10_000,
    m: int = 2_000,
    components: int = 3,
    cis: float = 0.1,
    hidden: float = 0.4,
    family_size: int = 1,
    random_state: int | None = 0,
) -> Study:
    """Simulate genotypes on five chromosomes, and genes or voxels that some of them affect.

    Parameters
    ----------
    kind : {"eqtl", "imaging"}
        Genes have positions, heavy tails and mixed units. Voxels have a mask and smooth noise.
    n, p, m : int
        Numbers of samples, markers and responses.
    components : int
        Each is two loci that act in proportion on the same responses: a tenth of them for the
        first, half as many for the second, a third as many for the third, and so on.
    cis : float
        The share of genes that have an effect of their own, from a marker nearby. Voxels have none.
    hidden : float
        The share of the noise's variance that is due to ten hidden factors.
    family_size : int
        Above 1, the samples are sets of so many siblings, and every response is also heritable
        through all the markers at once. That background is not listed among the true effects.
    random_state : int or None
        The seed. None gives new data at every call.
    """
    if kind not in ("eqtl", "imaging"):
        raise DataError(f"kind must be 'eqtl' or 'imaging', not {kind!r}.")
    for name, count, least in (("n", n, 2), ("p", p, 1), ("m", m, 1)):
        check_count(name, count, least)
    check_count("components", components, 0)
    check_count("family_size", family_size, 1, ("n", n))
    for name, share in (("cis", cis), ("hidden", hidden)):
        if not (isinstance(share, Real) and 0 <= float(share) <= 1):
            raise DataError(f"{name} is a share and must be from 0 to 1, not {share!r}.")

    rng = np.random.default_rng(resolve_seed(random_state))
    counts, sites = draw_genotypes(n, p, family_size, rng)
    responses = Genes.among(sites, m, rng) if kind == "eqtl" else Voxels.of(m)
    samples = pd.Index([f"s{at + 1}" for at in range(n)], name="sample")
    covariates = pd.DataFrame(
        {"age": rng.integers(20, 80, n), "sex": rng.choice(["female", "male"], n)}, samples
    )
    noise = _noise(responses, counts if family_size > 1 else None, covariates, hidden, rng)
    units = responses.units(rng)

    minor = 0.5 - abs(counts.mean(axis=0) - 1) / 2
    common = np.flatnonzero((minor > _COMMON) & (np.ptp(counts, axis=0) > 0))
    planted = _shared(responses, m, common, components, rng)
    if isinstance(responses, Genes):
        planted += _cis(responses.sites, sites, common, round(cis * m), rng)
    truth = pd.DataFrame(planted, columns=["predictor", "response", "effect", "component"])
    truth = truth.astype({"predictor": int, "response": int, "effect": float, "component": "Int64"})
    rows, columns = truth["predictor"].to_numpy(), truth["response"].to_numpy()
    causal, place = np.unique(rows, return_inverse=True)
    truth["effect"] *= units[columns] / counts[:, causal].std(axis=0)[place]
    effects = csr_array((truth["effect"].to_numpy(), (rows, columns)), shape=(p, m))

    markers = pd.Index([f"snp{at + 1}" for at in range(p)], name="variant")
    X = Table(counts, "X", samples, markers, sites=sites)
    Y = responses.table(counts[:, causal] @ effects[causal] + noise * units, samples)
    truth = truth.assign(predictor=markers[rows], response=np.asarray(Y.columns)[columns])
    families = pd.Series([f"f{at // family_size + 1}" for at in range(n)], samples, name="family")
    return Study(X, Y, covariates, families if family_size > 1 else None, effects, truth)


def _shared(
    responses: Genes | Voxels, m: int, common: Indices, components: int, rng: np.random.Generator
) -> list[_Effect]:
    if len(common) < 2 * components:
        raise DataError(
            f"The components need {2 * components:,} common markers, and the study has "
            f"{len(common):,}. Give more markers, or fewer components."
        )
    planted: list[_Effect] = []
    for k, loci in enumerate(rng.choice(common, (components, 2), replace=False), 1):
        columns, sizes = responses.pattern(math.ceil(m / 10 / k), rng)
        for marker, weight in zip(loci, (1, rng.choice([-0.75, 0.75])), strict=True):
            planted += [(marker, j, weight * v, k) for j, v in zip(columns, sizes, strict=True)]
    return planted


def _cis(
    genes: Sites, markers: Sites, common: Indices, count: int, rng: np.random.Generator
) -> list[_Effect]:
    """A gene on a chromosome without a common marker gets no effect."""
    planted: list[_Effect] = []
    chromosomes = markers.chromosome[common]
    on = {name: common[chromosomes == name] for name in set(genes.chromosome)}
    for gene in np.sort(rng.choice(len(genes), count, replace=False)):
        if len(near := on[genes.chromosome[gene]]):
            aim = rng.laplace(genes.position[gene], _CIS_DISTANCE)
            marker = near[np.argmin(abs(markers.position[near] - aim))]
            planted.append((marker, gene, rng.normal(0, _CIS_EFFECT), None))
    return planted


def _noise(
    responses: Genes | Voxels,
    relatives: np.ndarray | None,
    covariates: pd.DataFrame,
    hidden: float,
    rng: np.random.Generator,
) -> Floats:
    """Noise of variance one, and the small effects of the covariates."""
    n = len(covariates)
    own = responses.noise(n, rng)
    if relatives is not None:
        centred = relatives - relatives.mean(axis=0)
        values, vectors = np.linalg.eigh(centred @ centred.T)
        root = vectors * np.sqrt(values.clip(0) / (values.mean() or 1))
        background = root @ responses.noise(n, rng)
        own = math.sqrt(1 - _HERITABILITY) * own + math.sqrt(_HERITABILITY) * background
    variances = 1 / np.arange(1, _FACTORS + 1)
    factors = rng.standard_normal((n, _FACTORS)) * np.sqrt(hidden * variances / variances.sum())
    known = np.column_stack(
        [(covariates["age"] - 50) / 17, np.where(covariates["sex"] == "male", 1, -1)]
    )
    causes = np.hstack([factors, _COVARIATE_EFFECT * known])
    return math.sqrt(1 - hidden) * own + causes @ responses.noise(causes.shape[1], rng)
