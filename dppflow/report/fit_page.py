"""What the page of a fit says and shows."""

from typing import Any

import numpy as np

from dppflow.model.cross_validation import is_ridge
from dppflow.model.fitted import Model
from dppflow.model.summary import decimals, selected_r2
from dppflow.report.biplot import plot_biplot
from dppflow.report.components import plot_coefficients
from dppflow.report.curves import plot_penalties, plot_trade_off
from dppflow.report.leaders import stability_leaders
from dppflow.report.page import embedded
from dppflow.report.scores import plot_scores
from dppflow.report.stability import plot_stability

_TOP_STABLE = 15
_BLOCK = {"predictors": 30, "responses": 50}


def fit_context(model: Model, summary: dict[str, Any]) -> dict[str, Any]:
    """The variables of ``fit.html``, besides those that all pages have."""
    fitted, pictures, cv = model._fitted, {}, summary["cv"]
    scores = fitted.sample_scores if fitted.rank else None
    if scores is not None:
        pictures["scores"] = embedded(plot_scores(model), "The samples' scores")
        if scores.shape[1] > 1:
            pictures["biplot"] = embedded(plot_biplot(model), "Biplots of predictors and responses")
    if fitted.cv_results is not None:
        pictures["cv"] = embedded(plot_penalties(model), "Held-out R² of the candidates")
        if fitted.rank:
            pictures["trade_off"] = embedded(plot_trade_off(model), "Held-out R² by size and rank")
    if fitted.rank:
        figure = plot_coefficients(
            model, predictors=_BLOCK["predictors"], responses=_BLOCK["responses"]
        )
        pictures["coefficients"] = embedded(figure, "A heat map of the strongest coefficients")
    if fitted.stability is not None:
        figure = plot_stability(model, top=_TOP_STABLE)
        pictures["stability"] = embedded(figure, "How often each was selected over subsamples")
    return {
        "pictures": pictures,
        "block": _BLOCK,
        "dense": cv
        and not cv["short"]
        and any(is_ridge(each["lam"], each["ridge"]) for each in cv["parts"] or [cv]),
        "n_scored": 0 if scores is None else len(scores),
        "stable": fitted.stability and stability_leaders(fitted, _TOP_STABLE),
        "places": decimals(summary["cv_r2"] or 0),
        "selected_r2": selected_r2(summary),
        "finite": np.isfinite,
    }
