"""The names in a saved model, which docs/results.md lists for users.

Version 2 added optional variables to version 1: sites, voxels, sample scores and a map's findings.
"""

from dataclasses import is_dataclass
from typing import Any, get_type_hints

import numpy as np

from dppflow.core.arrays import Floats, Indices, Mask
from dppflow.core.loci.findings import Findings

FORMAT = "dppflow-model"
FORMAT_VERSION = 2

# For each field of an Estimate, its variable and that variable's dimensions.
ESTIMATE = {
    "B": ("predictor_weights", ("predictor", "component")),
    "V": ("response_loadings", ("response", "component")),
    "strength": ("strength", ("component",)),
    "intercept": ("intercept", ("response",)),
    "covariate_coef": ("covariate_coef", ("response", "covariate")),
    "predictor_mean": ("predictor_mean", ("predictor",)),
    "predictor_scale": ("predictor_scale", ("predictor",)),
    "response_scale": ("response_scale", ("response",)),
    "sigma": ("sigma", ()),
    "lam": ("lam", ()),
}
STABILITY_NUMBERS = ("threshold", "n_subsamples", "predictor_bound", "response_bound")
SAMPLE_SCORES = ("sample_scores", ("scored_sample", "scored_component"))

# Each field of Sites is the variable `predictor_FIELD` or `response_FIELD`.
SITES = {
    "chromosome": object,
    "position": np.int64,
    "effect_allele": object,
    "other_allele": object,
}

AFFINE = ("affine_row", "affine_column")
# Each field of a surface's Mesh is the variable `response_mesh_FIELD`.
MESH = {"points": (("vertex", "xyz"), np.float64), "faces": (("face", "corner"), np.int64)}

# Each column of each table of Findings is the variable `TABLE_COLUMN`, along `TABLE_row`. Any
# other field is the variable `map_FIELD` or, if it is text, an attribute of that name.
_FIELDS = get_type_hints(Findings)
MAP_TABLES: dict[str, Any] = {name: kind for name, kind in _FIELDS.items() if is_dataclass(kind)}
MAP_NUMBERS = tuple(name for name, kind in _FIELDS.items() if kind is float)
MAP_TEXTS = tuple(name for name, kind in _FIELDS.items() if kind is str)
MAP_ARRAYS = {"evidence": "predictor", "factor_shares": "factor", "heritability": "response"}
_TYPES: dict[Any, Any] = {Floats: np.float64, Indices: np.int64, Mask: np.bool_}


def map_columns(table: str) -> dict[str, tuple[str, tuple[str, ...], Any]]:
    """For each column of a table of ``Findings``: its variable, dimensions and type."""
    return {
        column: (
            f"{table}_{column}",
            (f"{table}_row", "quantile") if column == "quantiles" else (f"{table}_row",),
            _TYPES[kind],
        )
        for column, kind in get_type_hints(MAP_TABLES[table]).items()
    }
