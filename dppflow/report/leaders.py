"""The few predictors and responses that a plot and the table under it both show."""

from dataclasses import dataclass

import numpy as np

from dppflow.core.arrays import Floats, Indices
from dppflow.model import ranking, tables
from dppflow.model.fitted import Fitted
from dppflow.model.names import predictor_names, response_names


@dataclass(frozen=True)
class Leaders:
    """Names and their values, largest in size first."""

    names: list[str]
    values: Floats


def pooled_names(fitted: Fitted, rows: Indices) -> list[str]:
    """The names of predictors, each with the number of duplicates that it stands for."""
    others = ranking.duplicates(fitted)[1][rows] - 1
    names = zip(predictor_names(fitted, rows), others, strict=True)
    return [f"{name} (+{count:,})" if count else name for name, count in names]


def component_leaders(fitted: Fitted, index: int, top: int) -> tuple[Leaders, Leaders]:
    """The largest standardized weights and loadings of one component, counted from 0."""
    weights = ranking.standardized_weights(fitted, ranking.ALL, index) * ranking.pooling(fitted)
    loadings = ranking.standardized_loadings(fitted, ranking.ALL, index)
    rows, columns = ranking.largest(np.abs(weights), top), ranking.largest(np.abs(loadings), top)
    return (
        Leaders(pooled_names(fitted, rows), weights[rows]),
        Leaders(response_names(fitted, columns), loadings[columns]),
    )


def stability_leaders(fitted: Fitted, top: int) -> tuple[Leaders, Leaders]:
    """Those selected most often. Many tie at 1, so the fit's stronger ones go first."""
    stability = tables.stability_of(fitted)

    def most_often(frequency: Floats, sizes: Floats) -> tuple[Indices, Floats]:
        seen = np.flatnonzero(frequency)
        rows = seen[np.lexsort((-sizes[seen], -frequency[seen]))[:top]]
        return rows, frequency[rows]

    rows, by_row = most_often(stability.predictor_frequency, ranking.predictor_sizes(fitted))
    columns, by_column = most_often(stability.response_frequency, ranking.response_sizes(fitted))
    return (
        Leaders(predictor_names(fitted, rows), by_row),
        Leaders(response_names(fitted, columns), by_column),
    )


def stability_range(fitted: Fitted, top: int) -> list[Leaders]:
    """``top`` of each kind, at even steps from the most stable to the least of those that the fit
    or the subsamples selected. If more than that were always selected, they make one entry."""
    stability, sides = tables.stability_of(fitted), []
    for leaders, frequency, selected, names in zip(
        stability_leaders(fitted, top),
        (stability.predictor_frequency, stability.response_frequency),
        (fitted.selected_predictors, fitted.selected_responses),
        (predictor_names, response_names),
        strict=True,
    ):
        wanted, always = selected | (frequency >= stability.threshold), frequency == 1
        if wanted.sum() <= top:
            sides.append(leaders)
            continue
        pooled = [f"{always.sum():,} always selected"] if always.sum() > 1 else []
        rows = np.flatnonzero(~(always & bool(pooled)) & (wanted | (frequency > 0)))
        rows = rows[np.lexsort((~wanted[rows], -frequency[rows]))]
        room = min(top - len(pooled), len(rows))
        reach = max(np.flatnonzero(wanted[rows]).max(initial=0), room - 1)
        rows = rows[np.linspace(0, reach, room).round().astype(np.intp)]
        values = np.r_[np.ones(len(pooled)), frequency[rows]]
        sides.append(Leaders(pooled + names(fitted, rows), values))
    return sides
