"""A fitted model as tidy tables, one row for each thing that was found."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from dppflow.core.arrays import Indices
from dppflow.errors import DataError
from dppflow.model import cross_validation, mapping
from dppflow.model.clusters import clusters_table
from dppflow.model.fitted import Fitted, Stability
from dppflow.model.names import Columns, labels_at, site_columns, with_response
from dppflow.model.ranking import duplicates, pooling, standardized_loadings, standardized_weights

_MOST_COEFFICIENTS = 20_000_000
_RATED = ("loci", "sets", "pairs", "by_response")


def tidy_table(fitted: Fitted, name: str, atlas: Any = None, labels: Any = None) -> pd.DataFrame:
    """The table of this name. Things without labels go by their positions, from 0."""
    if name not in _TABLES:
        raise DataError(f"There is no table {name!r}. Choose from {', '.join(_TABLES)}.")
    if name == "clusters":
        return clusters_table(fitted, atlas, labels)
    if atlas is not None or labels is not None:
        raise DataError("An atlas names the regions of the table 'clusters', and of no other.")
    return _TABLES[name](fitted)


def rated(fitted: Fitted, name: str | None, fdr: float | None) -> Fitted:
    """The model from which to make this table, or else its summary, at a map's other rate."""
    if fdr is not None and name not in (None, *_RATED):
        raise DataError(f"Only the tables {', '.join(_RATED)} of a map depend on fdr.")
    return mapping.at_rate(fitted, fdr)


def _by_response(fitted: Fitted, rows: Indices, columns: Columns) -> pd.DataFrame:
    return pd.DataFrame(with_response(fitted, rows, {}, columns))


def _ranked(standardized: np.ndarray) -> tuple[Indices, Indices]:
    """The non-zero cells, component by component, largest first."""
    components, rows = np.nonzero(standardized.T)
    order = np.lexsort((-np.abs(standardized[rows, components]), components))
    return rows[order], components[order]


def _predictors(fitted: Fitted) -> pd.DataFrame:
    selected = np.flatnonzero(fitted.selected_predictors)
    standardized = standardized_weights(fitted, selected)
    count = duplicates(fitted)[1][selected]
    # Single precision ties the weights of duplicates, which then stay in the order of X.
    rows, components = _ranked((standardized * count[:, None]).astype(np.float32))
    return pd.DataFrame(
        {
            "predictor": labels_at(fitted.predictors, selected[rows]),
            "component": components + 1,
            "weight": fitted.estimate.B[selected[rows], components],
            "standardized_weight": standardized[rows, components],
            **({"n_identical": count[rows]} if (count > 1).any() else {}),
            **site_columns(fitted.predictor_sites, selected[rows]),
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
        **site_columns(fitted.response_sites, selected[rows]),
    }
    return _by_response(fitted, selected[rows], columns)


def _components(fitted: Fitted) -> pd.DataFrame:
    estimate = fitted.estimate
    scale = estimate.predictor_scale * pooling(fitted)
    top_predictors = [np.argmax(np.abs(b) * scale) for b in estimate.B.T]
    top_responses = [np.argmax(np.abs(v) / estimate.response_scale) for v in estimate.V.T]
    return pd.DataFrame(
        {
            "component": np.arange(1, fitted.rank + 1),
            "strength": estimate.strength,
            "share": estimate.strength**2 / np.sum(estimate.strength**2),
            "top_predictor": labels_at(fitted.predictors, np.array(top_predictors, dtype=np.intp)),
            "top_response": labels_at(fitted.responses, np.array(top_responses, dtype=np.intp)),
        }
    )


def _coefficients(fitted: Fitted) -> pd.DataFrame:
    B, V = sparse.csr_array(fitted.estimate.B), sparse.csr_array(fitted.estimate.V)
    in_block = np.count_nonzero(np.diff(B.indptr)) * np.count_nonzero(np.diff(V.indptr))
    count = min(int(in_block), int(B.astype(bool).sum(axis=0) @ V.astype(bool).sum(axis=0)))
    if count > _MOST_COEFFICIENTS:
        raise DataError(
            f"The table of coefficients would have up to {count:,} rows, more than "
            f"{_MOST_COEFFICIENTS:,}. Use the tables 'predictors' and 'responses': a "
            "coefficient is the sum over components of weight × loading."
        )
    coef = (V @ B.T + fitted.private_effects).sorted_indices().tocoo()
    columns = {
        "predictor": labels_at(fitted.predictors, coef.col.astype(np.intp)),
        "coefficient": coef.data,
        **site_columns(fitted.predictor_sites, coef.col),
    }
    return _by_response(fitted, coef.row.astype(np.intp), columns)


def _covariates(fitted: Fitted) -> pd.DataFrame:
    terms = np.array(["(intercept)", *fitted.covariate_names], dtype=object)
    effects = np.column_stack([fitted.estimate.intercept, fitted.estimate.covariate_coef])
    columns = {"term": np.tile(terms, fitted.n_responses), "effect": effects.ravel()}
    return _by_response(fitted, np.repeat(np.arange(fitted.n_responses), len(terms)), columns)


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
            "name": np.asarray(labels_at(labels, rows), dtype=object),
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
    "cv": cross_validation.cv_table,
    "ranks": cross_validation.ranks_table,
    "sizes": cross_validation.sizes_table,
    "stability": _stability,
    "loci": mapping.loci_table,
    "sets": mapping.sets_table,
    "pairs": mapping.pairs_table,
    "by_response": mapping.by_response_table,
    "clusters": clusters_table,
}
