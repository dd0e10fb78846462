"""A fitted model as one self-contained page, and as a short view for notebooks."""

from os import PathLike
from typing import Any

import matplotlib.style
import numpy as np

from dppflow.estimators.base import FactoredRegressor
from dppflow.io.atomic import check_output
from dppflow.model.fitted import Fitted
from dppflow.model.summary import counted, decimals, in_words, selected_r2, summarize
from dppflow.report.curves import plot_cv
from dppflow.report.findings import plot_coefficients, plot_component, plot_stability
from dppflow.report.leaders import component_leaders, stability_leaders
from dppflow.report.page import embedded, render, write_page

_DRAWN, _LISTED = 6, 20  # components with a plot, and with a row in the table
_TOP, _TOP_STABLE = 10, 15
_BLOCK = {"predictors": 30, "responses": 50}


def write_report(
    model: FactoredRegressor,
    path: str | PathLike[str],
    *,
    title: str | None = None,
    overwrite: bool = False,
) -> None:
    """Write one HTML file, with no scripts and no links, whose size does not grow with the data."""
    check_output(path, overwrite=overwrite)
    context = _context(model, _LISTED)
    with matplotlib.style.context("default"):  # a dark theme or TeX would spoil the page
        pictures = _pictures(model)
    stable = None if model.stability_ is None else stability_leaders(model._fitted, _TOP_STABLE)
    html = render(
        "report.html",
        title=title or "Sparse reduced-rank regression",
        pictures=pictures,
        block=_BLOCK,
        stable=stable,
        **context,
    )
    write_page(html, path, overwrite=overwrite)


def notebook_view(model: FactoredRegressor) -> str:
    """The facts, the warnings and the strongest components, with no plots."""
    return render("notebook.html", **_context(model, _DRAWN))


def _context(model: FactoredRegressor, listed: int) -> dict[str, Any]:
    summary = summarize(model)
    return {
        "summary": summary,
        "facts": in_words(summary),
        "components": [_component(model._fitted, k) for k in range(min(model.rank_, listed))],
        "counted": counted,
        "places": decimals(summary["cv_r2"] or 0),
        "selected_r2": selected_r2(summary),
        "finite": np.isfinite,
    }


def _component(fitted: Fitted, index: int) -> dict[str, Any]:
    predictors, responses = component_leaders(fitted, index, _TOP)
    squares = fitted.estimate.strength**2
    return {
        "number": index + 1,
        "share": squares[index] / squares.sum(),
        "predictors": predictors,
        "responses": responses,
    }


def _pictures(model: FactoredRegressor) -> dict[str, Any]:
    pictures: dict[str, Any] = {
        "components": [
            embedded(
                plot_component(model, number, top=_TOP),
                f"The top predictors and responses of component {number}",
            )
            for number in range(1, min(model.rank_, _DRAWN) + 1)
        ]
    }
    if model.cv_results_ is not None:
        pictures["cv"] = embedded(plot_cv(model), "Held-out R² of the candidates")
    if model.rank_:
        figure = plot_coefficients(
            model, predictors=_BLOCK["predictors"], responses=_BLOCK["responses"]
        )
        pictures["coefficients"] = embedded(figure, "A heat map of the strongest coefficients")
    if model.stability_ is not None:
        figure = plot_stability(model, top=_TOP_STABLE)
        pictures["stability"] = embedded(figure, "How often each was selected over subsamples")
    return pictures
