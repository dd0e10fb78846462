"""The samples, as the components see them."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dppflow.core.arrays import Floats
from dppflow.errors import DataError
from dppflow.io.labels import label_text
from dppflow.model.fitted import Fitted, Model
from dppflow.model.matching import read_new_data
from dppflow.model.prediction import component_scores
from dppflow.model.samples import COMPONENTS
from dppflow.report.page import literal
from dppflow.report.style import BLUE, canvas, check_component, finish

_NAMED, _FAR = 5, 3.0  # samples, and the standard deviations beyond which they are named
_COINCIDE = 0.04  # standard deviations


def plot_scores(model: Model, X: Any = None, *, figure: Figure | None = None) -> Figure:
    """The samples' scores on the leading components, two at a time, in standard deviations.

    Without ``X`` these are the unnamed samples that a fit keeps. With it, outliers are named.
    """
    fitted = check_component(model._fitted, 1)
    scores, names = standardized_scores(fitted, X, 1)
    scores = scores[:, :COMPONENTS]
    figure = canvas(figure, 2.9)
    firsts = range(0, scores.shape[1], 2)
    for axes, first in zip(figure.subplots(1, len(firsts), squeeze=False)[0], firsts, strict=True):
        if first + 1 < scores.shape[1]:
            _draw_pair(axes, scores[:, first : first + 2], names)
            finish(axes, "", f"component {first + 1}", f"component {first + 2}")
        else:
            axes.hist(scores[:, first], min(max(len(scores) // 5, 10), 40), color=BLUE, rwidth=0.9)
            axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
            finish(axes, "", f"component {first + 1}", "samples")
    return figure


def standardized_scores(fitted: Fitted, X: Any, least: int) -> tuple[Floats, Any]:
    """On ``least`` components or more, of X or else of the samples that a fit keeps; and names."""
    scores, names = fitted.sample_scores, None
    if X is not None:
        new = read_new_data(replace(fitted, coding=None), X)
        scores, names = np.asarray(component_scores(fitted, new)), new.X.samples
    if scores is None or scores.shape[1] < least:
        beyond = "" if scores is None else f" beyond component {scores.shape[1]}"
        raise DataError(f"This model keeps no scores of its samples{beyond}. Pass X.")
    estimate, shown = fitted.estimate, slice(scores.shape[1])
    centre = estimate.predictor_mean @ estimate.B[:, shown]
    return (scores - centre) / estimate.strength[shown], names


def _draw_pair(axes: Axes, pair: Floats, names: Any) -> None:
    size = float(np.clip(200 / np.sqrt(len(pair)), 4, 18))
    # Samples that coincide, as those of one genotype do, make one larger point.
    _, drawn, counts = np.unique(np.round(pair / _COINCIDE), True, return_counts=True, axis=0)
    x, y = pair[drawn].T
    axes.scatter(x, y, size * np.minimum(counts, 30), BLUE, alpha=0.55, linewidths=0)
    reach = np.abs(pair).max(axis=1)
    for row in np.argsort(-reach)[:_NAMED] if names is not None else ():
        if reach[row] > _FAR:
            name = literal(label_text(names[row]), 14)
            axes.annotate(name, pair[row], (3, 3), textcoords="offset points", fontsize=8)
