"""The candidates as ``cv_results_``, and the way back from it to a recipe."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dppflow.core.candidates import Candidate
from dppflow.methods.auto.fitter import Fitter
from dppflow.methods.auto.recipe import LOCI, Recipe, Scores

_EMPTY = Recipe("none", 0)


def as_table(
    fitter: Fitter, scores: Scores, chosen: Recipe | None, pilot: Recipe
) -> dict[str, Any]:
    """The empty model, which is ``chosen`` if that is None, and then the others in order."""
    chosen = chosen or _EMPTY
    listed = {_EMPTY: Candidate.empty(fitter.data.full)} | _described(fitter, scores)
    weights = {part: weight for weight, part in chosen.parts or [(1.0, chosen)]}
    return fitter.errors.table(list(listed.values()), listed[chosen]) | {
        "weight": np.array([weights.get(each, 0.0) for each in listed]),
        "pilot": np.array([each == pilot for each in listed]),
        "truncated": np.array([bool(each.kept and not each.size) for each in listed]),
        "start_rank": np.array([each.rank for each in listed]),
        "path_size": np.array([each.path_size for each in listed]),
        "smoothing": np.array([each.smoothing for each in listed]),
    }


def _described(fitter: Fitter, scores: Scores) -> Scores:
    """The candidates in order, each with the λ that it has on all the samples."""
    one_of_each = {each.screening: each for each in scores if each.lam_ratio}
    largest = {name: fitter.largest_penalties(each) for name, each in one_of_each.items()}

    def described(recipe: Recipe) -> Candidate:
        parts = [part for _, part in recipe.parts] or [recipe.start if recipe.refit else recipe]
        ridge, refit = max(part.ridge for part in parts), recipe.refit or bool(recipe.size)
        candidate = replace(scores[recipe], ridge=ridge, refit=refit)
        lasso = next((part for part in parts if part.lam_ratio), None)
        if lasso is None:
            return candidate
        lam = lasso.lam_ratio * largest[lasso.screening][: lasso.rank].max(initial=0.0)
        return replace(candidate, lam=lam, lam_ratio=lasso.lam_ratio)

    def place(each: Recipe) -> tuple[Any, ...]:
        kind = each.size, each.kept or 0, each.refit, len(each.parts), each.ridge, each.screening
        return *kind, each.rank, -each.lam_ratio

    return {each: described(each) for each in sorted(scores, key=place)}


def selecting_recipe(table: Mapping[str, Any]) -> Recipe:
    """The chosen candidate of ``cv_results_``, of any release, as far as it selects.

    Ridge regression keeps every predictor. In its place, alone or in an average, stands the sparse
    part with the largest weight or else the best lasso.
    """
    lassos = (table["rank"] > 0) & ~table["refit"] & (table["lam_ratio"] > 0)
    pilots = table.get("pilot", lassos & (table["screening"] != "projection"))
    ranks = table.get("start_rank", table["rank"])

    def best(rows: Any) -> int:
        return int(np.flatnonzero(rows)[np.argmin(table["mean_error"][rows])])

    def lasso(row: int) -> Recipe:
        return Recipe(str(table["screening"][row]), int(ranks[row]), float(table["lam_ratio"][row]))

    row, pilot = int(np.argmax(table["chosen"])), lasso(best(pilots))
    if "path_size" in table and table["path_size"][row]:
        return replace(
            lasso(row),
            pilot=pilot if table["screening"][row] == "projection" else None,
            ridge=float(table["ridge"][row]),
            size=int(table["n_predictors"][row]),
            path_size=int(table["path_size"][row]),
            smoothing=float(table["smoothing"][row]),
            kept=int(table["rank"][row]),
        )
    if table["refit"][row]:
        return replace(lasso(row), rank=pilot.rank, refit=True, pilot=pilot)
    weights = table.get("weight", table["chosen"]) * (lassos | (table["screening"] == "loci"))
    whole = lassos & ~table["chosen"] & (ranks == table["rank"])
    found = lasso(int(np.argmax(weights)) if weights.any() else best(whole))
    if found.screening == LOCI.screening:
        return LOCI
    return replace(found, pilot=pilot) if found.screening == "projection" else found
