"""A fitted model as one self-contained page, and as a short view for notebooks."""

from os import PathLike
from typing import Any

import matplotlib.style
import numpy as np

from dppflow.core.wording import counted
from dppflow.io.atomic import check_output
from dppflow.model.fitted import Fitted, Model
from dppflow.model.summary import decimals, in_words, selected_r2, summarize
from dppflow.report.curves import plot_cv
from dppflow.report.findings import plot_coefficients, plot_component, plot_stability
from dppflow.report.leaders import component_leaders, stability_leaders
from dppflow.report.page import embedded, render, write_page

_DRAWN, _LISTED = 6, 20  # components with a plot, and with a row in the table
_TOP, _TOP_STABLE = 10, 15
_BLOCK = {"predictors": 30, "responses": 50}


def write_report(
    model: Model,
    path: str | PathLike[str],
    *,
    title: str | None = None,
    overwrite: bool = False,
) -> None:
    """Write one HTML file, with no scripts and no links, whose size does not grow with the data."""
    check_output(path, overwrite=overwrite)
    fitted = model._fitted
    context = _context(fitted, _LISTED)
    with matplotlib.style.context("default"):  # a dark theme or TeX would spoil the page
        pictures = _pictures(model)
    stable = None if fitted.stability is None else stability_leaders(fitted, _TOP_STABLE)
    html = render(
        "report.html",
        title=title or "Sparse reduced-rank regression",
        pictures=pictures,
        block=_BLOCK,
        stable=stable,
        **context,
    )
    write_page(html, path, overwrite=overwrite)


def notebook_view(fitted: Fitted) -> str:
    """The facts, the warnings and the strongest components, with no plots."""
    return render("notebook.html", **_context(fitted, _DRAWN))


def _context(fitted: Fitted, listed: int) -> dict[str, Any]:
    summary = summarize(fitted)
    return {
        "summary": summary,
        "facts": in_words(summary),
        "components": [_component(fitted, k) for k in range(min(fitted.rank, listed))],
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


def _pictures(model: Model) -> dict[str, Any]:
    fitted = model._fitted
    pictures: dict[str, Any] = {
        "components": [
            embedded(
                plot_component(model, number, top=_TOP),
                f"The top predictors and responses of component {number}",
            )
            for number in range(1, min(fitted.rank, _DRAWN) + 1)
        ]
    }
    if fitted.cv_results is not None:
        pictures["cv"] = embedded(plot_cv(model), "Held-out R² of the candidates")
    if fitted.rank:
        figure = plot_coefficients(
            model, predictors=_BLOCK["predictors"], responses=_BLOCK["responses"]
        )
        pictures["coefficients"] = embedded(figure, "A heat map of the strongest coefficients")
    if fitted.stability is not None:
        figure = plot_stability(model, top=_TOP_STABLE)
        pictures["stability"] = embedded(figure, "How often each was selected over subsamples")
    return pictures
