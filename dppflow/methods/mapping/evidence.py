"""What a map shows beyond its tables: evidence by marker, responses by genotype, calibration."""

from collections.abc import Sequence

import numpy as np
from scipy.special import betainc, chdtri, log_ndtr

from dppflow.core.arrays import Floats, Indices, as_floats
from dppflow.core.loci.findings import BayesFactors, ByGenotype, Calibration, Neighbours
from dppflow.core.mixed.tuning import FEWEST_CARRIERS
from dppflow.methods.mapping.discoveries import joined
from dppflow.methods.mapping.loci import Locus
from dppflow.methods.mapping.shared import Shared
from dppflow.routes.pairs.columns import fetch
from dppflow.routes.pairs.screening import LEVELS
from dppflow.routes.pairs.variants import Variants

_QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)


def minus_log10_p(squares: Floats) -> Floats:
    return -(np.log(2) + log_ndtr(-np.sqrt(np.maximum(squares, 0.0)))) / np.log(10)


def leading(found: Sequence[Locus]) -> Indices:
    """The loci that are described in full: the twenty strongest and the ten broadest."""
    broadest = np.argsort([-len(each.responses) for each in found], kind="stable")[:10]
    return np.union1d(np.arange(min(len(found), 20)), broadest)


def strongest(locus: Locus) -> int:
    ratios = np.linalg.norm(locus.effects, axis=1) / np.linalg.norm(locus.errors, axis=1)
    return int(locus.responses[ratios.argmax()])


def along_genome(variants: Variants, largest: Floats, found: Sequence[Locus]) -> Floats:
    """Zero stands for a marker that was not tested."""
    squares = np.maximum(largest, 1e-6 * variants.tested)
    for place in (each.placement for each in found):
        squares[place.variants] = np.maximum(squares[place.variants], place.squares)
    return minus_log10_p(squares.reshape(-1, len(variants.terms.tests)).max(axis=1)).repeat(
        variants.terms.width
    )


def _around(
    variants: Variants, found: Sequence[Locus], numbers: Indices, *names: str
) -> list[np.ndarray]:
    """Rows of locus, predictor and some of the placements' arrays, for the lead's own term."""
    places, count = [found[number].placement for number in numbers], len(variants.terms.tests)
    kept = [each.variants % count == each.lead % count for each in places]
    locus = numbers.repeat(np.array([each.sum() for each in kept], np.intp))
    columns = (
        [getattr(a, name)[b] for a, b in zip(places, kept, strict=True)]
        for name in ("variants", *names)
    )
    return [
        locus,
        variants.predictors(joined(next(columns))),
        *(joined(each, float) for each in columns),
    ]


def neighbours(variants: Variants, found: Sequence[Locus]) -> Neighbours:
    *columns, squares = _around(variants, found, leading(found), "r2", "squares")
    return Neighbours(columns[0], columns[1], columns[2], minus_log10_p(squares))


def bayes_factors(variants: Variants, found: Sequence[Locus]) -> BayesFactors:
    return BayesFactors(*_around(variants, found, np.arange(len(found)), "log_factors"))


def by_genotype(variants: Variants, found: Sequence[Locus]) -> ByGenotype:
    """Founder probabilities have no genotypes."""
    study, numbers = variants.study, leading(found if variants.terms.width == 1 else ())
    X, Y, found = study.problem.X, study.problem.Y, [found[number] for number in numbers]
    responses = np.array([strongest(each) for each in found], dtype=np.intp)
    doses = as_floats(
        study.stored(variants.predictors([a.placement.lead for a in found])), X.missing
    )
    values = as_floats(fetch(study.runner, "Fetching responses", Y, responses), Y.missing)
    rows = []
    for locus, (x, y) in enumerate(zip(doses.T, values.T, strict=True)):
        seen = ~np.isnan(x + y)
        x, y, Z = x[seen], y[seen], study.Z[seen]
        y = y - Z[:, 1:] @ np.linalg.lstsq(np.column_stack([Z, x]), y)[0][1:-1]
        classes = _classes(x)
        for inside in (classes == each for each in np.unique(classes)):
            quantiles = np.quantile(y[inside], _QUANTILES)
            hidden = 0.0 if inside.sum() >= FEWEST_CARRIERS else np.nan
            rows.append(
                [locus, responses[locus], inside.sum(), x[inside].mean(), *quantiles + hidden]
            )
    table = np.array(rows, dtype=float).reshape(-1, 4 + len(_QUANTILES))
    locus_of, response, count = table[:, :3].astype(np.intp).T
    return ByGenotype(numbers[locus_of], response, table[:, 3], count, table[:, 4:])


def _classes(x: Floats) -> Indices:
    """Genotypes, or else fifths."""
    levels, classes = np.unique(x, return_inverse=True)
    if len(levels) <= 5:
        return classes
    if x.min() >= 0 and x.max() <= 2 and np.mean(np.abs(x - x.round()) < 0.2) > 0.5:  # dosages
        return x.round().astype(np.intp)
    return np.quantile(x, np.arange(1, 5) / 5).searchsorted(x)


def calibration(search: Shared, tested: int, seed: int) -> tuple[Calibration, float]:
    """Shares of pairs beyond ``LEVELS``, and how far permuted z² exceed those of normal noise."""
    noise, count = search.residuals.noise, search.screen.variants.count
    free, panel = noise.whitening.freedom, next(iter(search.residuals))
    permuted, pairs = search.screen.permuted(panel, noise, np.random.default_rng(seed))
    expected = betainc((free - 1) / 2, 0.5, np.maximum(1 - LEVELS**2 / free, 0.0))
    inflation = 1.0
    for level in np.flatnonzero((permuted >= 100) & (expected > 0))[-1:]:  # known to a tenth
        least = (permuted[level] - 2 * np.sqrt(permuted[level])) / pairs
        inflation = max(float(chdtri(1, expected[level]) / chdtri(1, least)), 1.0)
    observed = search.survey.tally.counts / count / max(tested, 1)
    return Calibration(LEVELS, observed, permuted / pairs, expected), inflation
