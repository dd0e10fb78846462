"""A fitted model as one self-contained page, and as a short view for notebooks."""

from os import PathLike
from typing import Any

import matplotlib.style

from dppflow.io.atomic import check_output
from dppflow.model.fitted import Fitted, Model
from dppflow.model.summary import in_words, summarize
from dppflow.report.components import plot_component
from dppflow.report.fit_page import fit_context
from dppflow.report.images import plot_slices
from dppflow.report.leaders import component_leaders
from dppflow.report.map_page import is_imaged, leading_loci, map_context
from dppflow.report.page import embedded, render, write_page
from dppflow.report.sharing import describe_components

_DRAWN, _LISTED = 6, 20  # components with a plot, and with a row in the table
_TOP = 10


def write_report(
    model: Model, path: str | PathLike[str], *, title: str | None = None, overwrite: bool = False
) -> None:
    """Write one HTML file that needs no other, and whose size is bounded whatever the data's."""
    check_output(path, overwrite=overwrite)
    fitted = model._fitted
    context = _context(fitted, _LISTED)
    with matplotlib.style.context("default"):  # a dark theme or TeX would spoil the page
        drawn = _DRAWN if fitted.findings is None or is_imaged(fitted) else 0
        for component in context["components"][:drawn]:
            component["pictures"] = _pictures(model, component["number"])
        if fitted.findings is None:
            template, heading = "fit.html", "Sparse reduced-rank regression"
            context |= fit_context(model, context["summary"])
        else:
            template, heading = "map.html", "Which loci drive which responses"
            context |= map_context(model)
    write_page(render(template, title=title or heading, **context), path, overwrite=overwrite)


def notebook_view(fitted: Fitted) -> str:
    """The facts, the warnings and the strongest loci and components, with no plots."""
    loci = fitted.findings and leading_loci(fitted, _DRAWN)
    sharing = fitted.findings and describe_components(fitted, _DRAWN)
    return render("notebook.html", loci=loci, sharing=sharing, **_context(fitted, _DRAWN))


def _context(fitted: Fitted, listed: int) -> dict[str, Any]:
    summary = summarize(fitted)
    components = [_component(fitted, index) for index in range(min(fitted.rank, listed))]
    return {"summary": summary, "facts": in_words(summary), "components": components}


def _component(fitted: Fitted, index: int) -> dict[str, Any]:
    predictors, responses = component_leaders(fitted, index, _TOP)
    squares = fitted.estimate.strength**2
    return {
        "number": index + 1,
        "share": squares[index] / squares.sum(),
        "predictors": predictors,
        "responses": responses,
        "pictures": [],
    }


def _pictures(model: Model, number: int) -> list[Any]:
    figure = plot_component(model, number, top=_TOP)
    pictures = [embedded(figure, f"The top predictors and responses of component {number}")]
    if (space := model._fitted.response_space) is not None and not space.surfaces:
        pictures += [embedded(plot_slices(model, number), f"Component {number} on axial slices")]
    return pictures
