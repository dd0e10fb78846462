"""The few predictors and responses that a plot and the table under it both show."""

from dataclasses import dataclass

import numpy as np

from dppflow.core.arrays import Floats, Indices
from dppflow.model import tables
from dppflow.model.fitted import Fitted


@dataclass(frozen=True)
class Leaders:
    """Names and their values, largest in size first."""

    names: list[str]
    values: Floats


def component_leaders(fitted: Fitted, index: int, top: int) -> tuple[Leaders, Leaders]:
    """The largest standardized weights and loadings of one component, counted from 0."""
    weights = tables.standardized_weights(fitted, tables.ALL, index)
    loadings = tables.standardized_loadings(fitted, tables.ALL, index)
    rows, columns = tables.largest(np.abs(weights), top), tables.largest(np.abs(loadings), top)
    return (
        Leaders(tables.predictor_names(fitted, rows), weights[rows]),
        Leaders(tables.response_names(fitted, columns), loadings[columns]),
    )


def stability_leaders(fitted: Fitted, top: int) -> tuple[Leaders, Leaders]:
    """Those selected most often. Many tie at 1, so the fit's stronger ones go first."""
    stability = tables.stability_of(fitted)

    def most_often(frequency: Floats, sizes: Floats) -> tuple[Indices, Floats]:
        seen = np.flatnonzero(frequency)
        rows = seen[np.lexsort((-sizes[seen], -frequency[seen]))[:top]]
        return rows, frequency[rows]

    rows, by_row = most_often(stability.predictor_frequency, tables.predictor_sizes(fitted))
    columns, by_column = most_often(stability.response_frequency, tables.response_sizes(fitted))
    return (
        Leaders(tables.predictor_names(fitted, rows), by_row),
        Leaders(tables.response_names(fitted, columns), by_column),
    )
