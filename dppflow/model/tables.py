"""A fitted model as tidy tables, one row for each thing that was found."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from dppflow.core.arrays import Floats, Indices
from dppflow.errors import DataError
from dppflow.io.labels import label_text
from dppflow.io.table import Grid
from dppflow.model.fitted import CV_COLUMNS, Fitted, Stability

ALL = slice(None)
_MOST_COEFFICIENTS = 20_000_000


def tidy_table(fitted: Fitted, name: str) -> pd.DataFrame:
    """The table of this name. Things without labels go by their positions, from 0."""
    if name not in _TABLES:
        raise DataError(f"There is no table {name!r}. Choose from {', '.join(_TABLES)}.")
    return _TABLES[name](fitted)


def standardized_weights(
    fitted: Fitted, rows: Indices | slice, components: int | slice = ALL
) -> Floats:
    """Deviations of each component's score per deviation of these predictors."""
    estimate = fitted.estimate
    scaled = estimate.B[rows, components].T * estimate.predictor_scale[rows]
    return scaled.T / estimate.strength[components]


def standardized_loadings(
    fitted: Fitted, rows: Indices | slice, components: int | slice = ALL
) -> Floats:
    """Change in these responses, in their fitted units, per deviation of each score."""
    estimate = fitted.estimate
    scaled = estimate.V[rows, components].T / estimate.response_scale[rows]
    return scaled.T * estimate.strength[components]


def predictor_sizes(fitted: Fitted) -> Floats:
    """The norm of each predictor's standardized coefficients."""
    return _row_norms(fitted.estimate.B, 1.0) * fitted.estimate.predictor_scale


def response_sizes(fitted: Fitted) -> Floats:
    """The deviation of each response's fitted signal, in the unit in which it was fitted."""
    estimate = fitted.estimate
    return _row_norms(estimate.V, estimate.strength) / estimate.response_scale


def _row_norms(factor: Floats, weights: Any) -> Floats:
    squares = np.broadcast_to(np.square(weights), factor.shape[1:])
    return np.sqrt(np.einsum("ik,ik,k->i", factor, factor, squares))


def largest(sizes: Floats, count: int) -> Indices:
    """Where the ``count`` largest non-zero sizes are, largest first."""
    found = np.flatnonzero(sizes)
    if len(found) > count:
        found = np.sort(found[np.argpartition(-sizes[found], count)[:count]])
    return found[np.argsort(-sizes[found], kind="stable")]


def predictor_names(fitted: Fitted, rows: Indices) -> list[str]:
    """Names for people to read."""
    return _names(fitted.predictors, fitted.predictor_grid, rows, "predictor")


def response_names(fitted: Fitted, rows: Indices) -> list[str]:
    """Names for people to read."""
    return _names(fitted.responses, fitted.grid, rows, "response")


def _names(labels: pd.Index | None, grid: Grid | None, rows: Indices, kind: str) -> list[str]:
    if grid is not None:
        places = _grid_columns(grid, rows).items()
        cells = [[f"{dim}={_short(value)}" for value in values] for dim, values in places]
        return [", ".join(parts) for parts in zip(*cells, strict=True)]
    if labels is None:
        return [f"{kind} {row}" for row in rows]
    return [label_text(label) for label in labels[rows]]


def grid_ticks(grid: Grid, axis: int, places: Indices) -> list[str]:
    """The coordinates of these places along one axis of a grid."""
    return [_short(value) for value in _labels(grid.coords[axis], places)]


def _short(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else label_text(value)


def _labels(labels: pd.Index | None, rows: Indices) -> Any:
    return rows if labels is None else labels.to_flat_index()[rows]


def _grid_columns(grid: Grid | None, rows: Indices) -> dict[str, Any]:
    if grid is None:
        return {}
    axes = zip(grid.dims, grid.coords, np.unravel_index(rows, grid.shape), strict=True)
    return {dim: _labels(coords, place) for dim, coords, place in axes}


def _by_response(fitted: Fitted, rows: Indices, columns: dict[str, Any]) -> pd.DataFrame:
    taken = {"response", *columns}
    places = {
        f"grid_{dim}" if dim in taken else dim: values
        for dim, values in _grid_columns(fitted.grid, rows).items()
    }
    return pd.DataFrame({"response": _labels(fitted.responses, rows), **places, **columns})


def _ranked(standardized: Floats) -> tuple[Indices, Indices]:
    """The non-zero cells, component by component, largest first."""
    components, rows = np.nonzero(standardized.T)
    order = np.lexsort((-np.abs(standardized[rows, components]), components))
    return rows[order], components[order]


def _predictors(fitted: Fitted) -> pd.DataFrame:
    selected = np.flatnonzero(fitted.selected_predictors)
    standardized = standardized_weights(fitted, selected)
    rows, components = _ranked(standardized)
    return pd.DataFrame(
        {
            "predictor": _labels(fitted.predictors, selected[rows]),
            "component": components + 1,
            "weight": fitted.estimate.B[selected[rows], components],
            "standardized_weight": standardized[rows, components],
        }
    )


def _responses(fitted: Fitted) -> pd.DataFrame:
    selected = np.flatnonzero(fitted.selected_responses)
    standardized = standardized_loadings(fitted, selected)
    rows, components = _ranked(standardized)
    columns = {
        "component": components + 1,
        "loading": fitted.estimate.V[selected[rows], components],
        "standardized_loading": standardized[rows, components],
    }
    return _by_response(fitted, selected[rows], columns)


def _components(fitted: Fitted) -> pd.DataFrame:
    estimate = fitted.estimate
    top_predictors = [np.argmax(np.abs(b) * estimate.predictor_scale) for b in estimate.B.T]
    top_responses = [np.argmax(np.abs(v) / estimate.response_scale) for v in estimate.V.T]
    return pd.DataFrame(
        {
            "component": np.arange(1, fitted.rank + 1),
            "strength": estimate.strength,
            "share": estimate.strength**2 / np.sum(estimate.strength**2),
            "top_predictor": _labels(fitted.predictors, np.array(top_predictors, dtype=np.intp)),
            "top_response": _labels(fitted.responses, np.array(top_responses, dtype=np.intp)),
        }
    )


def _coefficients(fitted: Fitted) -> pd.DataFrame:
    predictors = np.flatnonzero(fitted.selected_predictors)
    responses = np.flatnonzero(fitted.selected_responses)
    if len(predictors) * len(responses) > _MOST_COEFFICIENTS:
        raise DataError(
            f"The table of coefficients would have {len(predictors):,} × {len(responses):,} rows, "
            f"more than {_MOST_COEFFICIENTS:,}. Use the tables 'predictors' and 'responses': a "
            "coefficient is the sum over components of weight × loading."
        )
    columns = {
        "predictor": _labels(fitted.predictors, np.tile(predictors, len(responses))),
        "coefficient": (fitted.estimate.V[responses] @ fitted.estimate.B[predictors].T).ravel(),
    }
    return _by_response(fitted, np.repeat(responses, len(predictors)), columns)


def _covariates(fitted: Fitted) -> pd.DataFrame:
    terms = np.array(["(intercept)", *fitted.covariate_names], dtype=object)
    effects = np.column_stack([fitted.estimate.intercept, fitted.estimate.covariate_coef])
    columns = {"term": np.tile(terms, fitted.n_responses), "effect": effects.ravel()}
    return _by_response(fitted, np.repeat(np.arange(fitted.n_responses), len(terms)), columns)


def _cv(fitted: Fitted) -> pd.DataFrame:
    if fitted.cv_results is None:
        raise DataError("This model was not cross-validated. Fit it with DPPCV or --search.")
    names = dict.fromkeys([*CV_COLUMNS, *sorted(fitted.cv_results)])
    return pd.DataFrame({name: fitted.cv_results[name] for name in names if name != "fold_errors"})


def stability_of(fitted: Fitted) -> Stability:
    """The model's stability results, which it must have."""
    if fitted.stability is None:
        raise DataError(
            "This model has no stability results. Run stability_selection, or fit with --stability."
        )
    return fitted.stability


def _stability(fitted: Fitted) -> pd.DataFrame:
    stability = stability_of(fitted)
    parts = []
    for kind, frequency, selected, labels in (
        ("predictor", stability.predictor_frequency, fitted.selected_predictors, fitted.predictors),
        ("response", stability.response_frequency, fitted.selected_responses, fitted.responses),
    ):
        rows = np.flatnonzero((frequency > 0) | selected)
        rows = rows[np.argsort(-frequency[rows], kind="stable")]
        part = {
            "name": np.asarray(_labels(labels, rows), dtype=object),
            "kind": kind,
            "frequency": frequency[rows],
            "stable": frequency[rows] >= stability.threshold,
            "selected": selected[rows],
        }
        parts.append(pd.DataFrame(part))
    return pd.concat(parts, ignore_index=True)


_TABLES: dict[str, Callable[[Fitted], pd.DataFrame]] = {
    "predictors": _predictors,
    "responses": _responses,
    "components": _components,
    "coefficients": _coefficients,
    "covariates": _covariates,
    "cv": _cv,
    "stability": _stability,
}
