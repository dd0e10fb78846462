"""What the cross-validation says: the chosen candidate, and the price of a smaller model."""

from typing import Any

import numpy as np
import pandas as pd

from dppflow.errors import DataError
from dppflow.model.fitted import CV_COLUMNS, Fitted
from dppflow.model.ranking import largest

_SCORES = ["r2", "r2_se", "mean_error", "se_error", "chosen"]
# A model that keeps this share of the predictors, and so many, is told of a shorter one. That has
# at most half as many, and no more than one can read.
_NEARLY_ALL, _MANY, _READABLE = 2 / 3, 10, 25


def cv_table(fitted: Fitted) -> pd.DataFrame:
    if fitted.cv_results is None:
        raise DataError("This model was not cross-validated. Fit it with DPPCV or --search.")
    names = dict.fromkeys([*CV_COLUMNS, *sorted(fitted.cv_results)])
    return pd.DataFrame({name: fitted.cv_results[name] for name in names if name != "fold_errors"})


def candidates(fitted: Fitted) -> pd.DataFrame:
    """The table ``cv`` with ``r2_se``, and with the kind of each candidate that has no λ."""
    table = cv_table(fitted).assign(r2_se=r2_errors(fitted.cv_results or {}))
    short = table.get("path_size", table["rank"] * 0) > 0
    ridge = (table.ridge > 0) & ~(table.lam > 0) & ~short
    return table.assign(short=short, is_ridge=ridge, truncated=table.get("truncated", False))


def ranks_table(fitted: Fitted) -> pd.DataFrame:
    """The best candidate of each rank, among those within the limit on predictors.

    A rank at which only ridge regression was tried, and lost, says nothing about ranks.
    """
    table, limit = candidates(fitted), fitted.method.options.get("max_predictors") or np.inf
    table = table[(table["rank"] > 0) & (table.n_predictors <= limit) | table.chosen]
    tried = table["rank"].isin(table["rank"][~table.is_ridge | table.chosen])
    best = table[tried].sort_values(["rank", "r2"]).drop_duplicates("rank", keep="last")
    best = best.assign(chosen=best["rank"] == table["rank"][table.chosen].item())
    return best[["rank", "n_predictors", *_SCORES]].reset_index(drop=True)


def sizes_table(fitted: Fitted) -> pd.DataFrame:
    """The best short model of each size, the chosen one, and any that beats all smaller ones."""
    table = candidates(fitted).sort_values(["n_predictors", "r2"], ascending=[True, False])
    table = table[(table.n_predictors > 0) | table.chosen]
    improves = table.r2 > table.r2.cummax().shift(fill_value=-np.inf)
    best = ~table.n_predictors.duplicated() & (improves | table.short)
    return table[best | table.chosen][["n_predictors", "rank", *_SCORES]].reset_index(drop=True)


def shorter_model(fitted: Fitted) -> dict[str, Any] | None:
    """If the default kept nearly every predictor: a limit to try, and its R² if that is known."""
    options, kept = fitted.method.options, int(fitted.selected_predictors.sum())
    unlimited = options.get("search") == "auto" and not options.get("max_predictors")
    if not (unlimited and fitted.cv_results) or kept < max(
        _NEARLY_ALL * fitted.n_predictors, _MANY
    ):
        return None
    size, table = min(kept // 2, _READABLE), candidates(fitted)
    known = table.r2[table.short & (table.n_predictors <= size)]
    return {"max_predictors": size, "r2": float(known.max()) if len(known) else None}


def chosen_candidate(fitted: Fitted) -> dict[str, Any] | None:
    """The settings and score of the candidate that cross-validation chose."""
    results = fitted.cv_results
    if results is None:
        return None
    table = candidates(fitted)
    keys = ["rank", "lam", "ridge", "screening", "refit", "short", "truncated", "r2", "r2_se"]
    (chosen,) = table[table.chosen][keys].to_dict("records")
    n_candidates, n_folds = np.shape(results["fold_errors"])
    return {"parts": _parts(results), "n_folds": n_folds, "n_candidates": n_candidates, **chosen}


def _parts(results: dict[str, Any]) -> list[dict[str, Any]]:
    """The candidates whose weighted sum was chosen, heaviest first; none if it is a single one."""
    weights = np.asarray(results.get("weight", ()), float)
    keys = ("weight", "rank", "lam", "ridge")
    rows = largest(weights, len(weights))
    return [{key: results[key][row].item() for key in keys} for row in rows if len(rows) > 1]


def is_ridge(lam: float, ridge: float) -> bool:
    """Whether a candidate is ridge regression alone, with no penalty that selects."""
    return ridge > 0 and not lam > 0


def r2_errors(results: dict[str, Any]) -> Any:
    """The standard errors of the candidates' R², from their spread between folds.

    Folds that are hard for every model say little about R², so where the empty model is a
    candidate, each fold is compared with its error there.
    """
    error, se, r2 = (np.asarray(results[key], float) for key in ("mean_error", "se_error", "r2"))
    by_fold, empty = np.asarray(results["fold_errors"], float), np.asarray(results["rank"]) == 0
    with np.errstate(all="ignore"):
        if empty.any() and by_fold.shape[1] > 1:
            null = by_fold[np.argmax(empty)]
            spread = np.std(by_fold - np.outer(1 - r2, null), axis=1, ddof=1)
            return spread / np.sqrt(len(null)) / null.mean()
        return np.where(error == 0, 0.0, se * (1 - r2) / error)
