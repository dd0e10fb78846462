"""The default search: a pilot, the responses that it finds, their refit, and the choice."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dppflow.core.estimate import Estimate
from dppflow.core.lattice import LAST_STEP, Lattice
from dppflow.core.moderation import Noise
from dppflow.core.products import PROBE_WIDTH
from dppflow.core.validation import Candidate
from dppflow.core.views import WIDEST, Point
from dppflow.methods import diagnosis
from dppflow.methods.auto.choice import Choice
from dppflow.methods.auto.families import (
    Family,
    find_noise,
    fitted_values,
    make_families,
    pilot_screens,
    projection_screens,
)
from dppflow.methods.auto.refit import Refitted, refit_folds
from dppflow.methods.paper.algorithm import Rules
from dppflow.routes.study import Result, Study, Support

_FIRST_STEP = 4
_GROWTH = (1, 1, 2, 4, 8)  # of a working set, in each pass over a streamed X after the first
_STALLED = 1.02  # times the gain before a pass
_WITHIN_REACH = 0.9  # a family with this share of the best gain is searched further
_REFIT_RANK = 12  # the most components that the refit starts from; it adds its own


def cross_validate(study: Study, rules: Rules, ranks: Sequence[int] | None, one_se: bool) -> Result:
    limit = study.rank_limit(study.everyone)
    if ranks and max(ranks) > limit:
        study.notes.append(diagnosis.rank_cut(max(ranks), limit))
    families = make_families(study, rules, pilot_screens(study, rules))
    pilot, point = _search_pilots(study, families, ranks)
    noise = find_noise(study, pilot.fit_all(point)[1])
    pilot.release()
    refits: list[Refitted] = []
    candidates = [Candidate.empty(study.everyone)]
    if noise is not None:
        if len(noise[-1].passed):
            (screened,) = make_families(study, rules, {"projection": projection_screens(noise)})
            _search_screened(study, screened, pilot, point, ranks)
            families.append(screened)
        # A high rank with a ridge term means a dense signal, which a sparse refit cannot match.
        if not point.ridge or point.rank <= _REFIT_RANK:
            family, point = _refit_start(families)
            refits = refit_folds(study, family, point, noise, max(ranks) if ranks else None)
    for each in families:
        candidates += each.listed()
    if refits:
        candidates.append(_refit_candidate(refits, family.name, point))

    choice = Choice(study, candidates)
    chosen = choice.make(one_se)
    if not all(each.converged for each in families):
        study.notes.append(diagnosis.NOT_CONVERGED)
    if chosen.refit:
        assert noise is not None
        estimate = _refitted_estimate(study, refits[-1], noise[-1])
    elif chosen.rank:
        (family,) = (each for each in families if each.name == chosen.screening)
        estimate = _family_estimate(
            study, family, _point(chosen.rank, chosen.ridge, chosen.lam_ratio), noise
        )
        study.notes.extend(_edge_notes(study, family, chosen, ranks))
    else:
        moments = study.Y.survey.moments
        sigma = np.sqrt(np.median(moments.squares[moments.varying]) / study.folds[-1].n_free)
        estimate = study.empty_estimate(float(sigma), np.nan)
    if chosen.rank and not estimate.B.shape[1]:
        study.notes.append(
            "The model is empty: on all the samples, the chosen candidate selects nothing."
        )
    return Result(estimate, choice.scoring.table(candidates, chosen))


def supports(study: Study, rules: Rules, table: Mapping[str, Any]) -> list[Support]:
    """What each training set selects, when it repeats the steps to the table's chosen candidate."""

    def point_of(rows: Any) -> tuple[str, Point]:
        row = np.flatnonzero(rows)[np.argmin(table["mean_error"][rows])]
        return str(table["screening"][row]), _point(
            *(table[key][row] for key in ("rank", "ridge", "lam_ratio"))
        )

    def family_of(name: str, screens: Mapping[str, Any], point: Point) -> Family:
        (family,) = make_families(study, rules, {name: screens.get(name) or screens["none"]})
        if study.X.streamed:
            family.widen(None)
            for growth in _GROWTH[:3]:
                family.widen(point, growth)
        return family

    name, point = point_of(table["chosen"])
    refit = bool(table["refit"][table["chosen"]].any())
    screens, noise = pilot_screens(study, rules), None
    if refit or name == "projection":
        pilots = (table["rank"] > 0) & ~table["refit"] & (table["screening"] != "projection")
        pilot, at = point_of(pilots)
        noise = find_noise(study, family_of(pilot, screens, at).fit_all(at)[1])
        if noise is not None:
            screens["projection"] = projection_screens(noise)
    family = family_of(name, screens, point)
    if refit and noise is not None:
        refits = refit_folds(
            study, family, replace(point, rank=min(point.rank, _REFIT_RANK)), noise, point.rank
        )
        m = study.problem.Y.shape[1]
        return [
            study.support(f, refits[f].solution, refits[f].loadings(m)) for f in study.validation
        ]
    fits = dict(enumerate(family.fit(point, study.validation)))
    return [study.support(f, fits[f].solution, V) for f, V in family.loadings(fits).items()]


def _point(rank: int, ridge: float, lam_ratio: float) -> Point:
    return Point(int(rank), float(ridge), round(-2 * np.log2(lam_ratio)))


def _search_pilots(
    study: Study, families: Sequence[Family], ranks: Sequence[int] | None
) -> tuple[Family, Point]:
    """The full search, in the family whose first path is better."""
    lines = [_first_line(study, family, ranks) for family in families]
    family, lattice, point = max(lines, key=lambda line: line[1].gains[line[2]])
    lattice.descend(point)
    return family, lattice.best


def _first_line(
    study: Study, family: Family, ranks: Sequence[int] | None
) -> tuple[Family, Lattice, Point]:
    """A path of penalties. A streamed X's working sets grow for as long as that improves it."""
    point, gain = Point(max(family.views[-1].spikes, 1), 0.0, _FIRST_STEP), 0.0
    if study.X.streamed:
        family.widen(None)
    for growth in (*_GROWTH, 0):
        lattice = family.lattice(ranks)
        point = lattice.line(replace(point, rank=lattice.nearest_rank(point.rank)), stride=2)
        if not study.X.streamed or lattice.gains[point] <= _STALLED * gain:
            break
        gain = lattice.gains[point]
        if growth:
            family.widen(point, growth)
        else:
            study.notes.append(
                "X is too large to hold, and the fit was still improving when its working set of "
                "predictors reached its limit. Drop unlikely predictors, or try search='paper'."
            )
    family.release()
    return family, lattice, point


def _search_screened(
    study: Study, screened: Family, pilot: Family, point: Point, ranks: Sequence[int] | None
) -> None:
    if study.X.streamed:
        screened.widen(point)
    lattice = screened.lattice(ranks)
    found = lattice.line(replace(point, rank=lattice.nearest_rank(point.rank)))
    if lattice.gains[found] >= _WITHIN_REACH * pilot.candidates[point].gain:
        lattice.descend(found)


def _refit_start(families: Sequence[Family]) -> tuple[Family, Point]:
    """The best fit without a ridge term, as the refit expects a sparse start."""
    sparse = [
        (family, point) for family in families for point in family.candidates if not point.ridge
    ]
    family, point = max(sparse, key=lambda pair: pair[0].candidates[pair[1]].gain)
    return family, replace(point, rank=min(point.rank, _REFIT_RANK))


def _refit_candidate(refits: Sequence[Refitted], screening: str, start: Point) -> Candidate:
    *folds, everyone = refits
    return Candidate(
        everyone.values.shape[1],
        everyone.lam,
        start.lam_ratio,
        0.0,
        screening,
        True,
        float(np.mean([len(each.solution.rows) for each in folds])),
        np.array([each.gain for each in folds]),
    )


def _edge_notes(
    study: Study, family: Family, chosen: Candidate, ranks: Sequence[int] | None
) -> list[str]:
    notes = []
    view, limit = family.views[-1], study.rank_limit(study.everyone)
    at_cap = chosen.rank == view.scores.shape[1] and chosen.rank in (PROBE_WIDTH, WIDEST)
    if not ranks and at_cap and chosen.rank < min(limit, len(family.screens[-1].selection.columns)):
        notes.append(
            f"The search reached rank {chosen.rank}, the largest that it can try at this "
            "size. A larger one may predict better."
        )
    if _point(chosen.rank, chosen.ridge, chosen.lam_ratio).step >= LAST_STEP:
        notes.append("The search reached its smallest penalty: X explains Y almost exactly.")
    return notes


def _family_estimate(
    study: Study, family: Family, point: Point, noise: Sequence[Noise] | None
) -> Estimate:
    everyone = study.everyone
    (fit,) = family.fit(point, [everyone], final=True)
    if not fit.converged:
        study.notes.append(diagnosis.NOT_CONVERGED)
    (scores,) = fitted_values(study, {everyone: fit.solution})
    V, scale = family.loadings({everyone: fit})[everyone], family.screens[-1].scale
    sigma = np.nan
    if noise is not None:
        deviations = noise[-1].sigma * noise[-1].scale / (1.0 if scale is None else scale)
        sigma = float(np.median(deviations[study.Y.survey.moments.varying]))
    return study.estimate(fit.solution, scores, V, sigma=sigma, lam=fit.lam, response_scale=scale)


def _refitted_estimate(study: Study, found: Refitted, noise: Noise) -> Estimate:
    if not found.solution.converged:
        study.notes.append(
            "The empirical-Bayes refit was still moving slightly at its last step, so "
            "weakly supported selections may be unsettled."
        )
    (scores,) = fitted_values(study, {study.everyone: found.solution})
    V = found.loadings(len(noise.scale))
    return study.estimate(
        found.solution, scores, V, sigma=noise.sigma, lam=found.lam, response_scale=noise.scale
    )
