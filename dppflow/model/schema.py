"""The names in a saved model, which docs/stores.md lists for users.

Version 2 added optional variables to version 1: sites, voxels, sample scores and a map's findings.
Version 3 added surfaces and more findings, among them terms that predictions must not leave out.
"""

from dataclasses import fields, is_dataclass
from types import NoneType
from typing import Any, get_args, get_type_hints

import numpy as np

from dppflow.core.arrays import Floats, Indices, Mask
from dppflow.core.clusters.record import Regions
from dppflow.core.loci.findings import Findings

FORMAT = "dppflow-model"
FORMAT_VERSION = 3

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

# Each column of Regions is `clusters_COLUMN`, along `clusters_row`; each field of Maps is
# `images_FIELD`.
CLUSTERS: dict[str, dict[str, tuple[str, tuple[str, ...], Any]]] = {
    "regions": {
        column: (f"clusters_{column}", ("clusters_row",), np.int64 if kind == Indices else float)
        for column, kind in get_type_hints(Regions).items()
    },
    "maps": {
        "predictor": ("images_predictor", ("images_row",), np.int64),
        "effect": ("images_effect", ("images_row", "response"), np.float32),
        "z": ("images_z", ("images_row", "response"), np.float32),
        "cluster": ("images_cluster", ("images_row", "response"), np.int32),
    },
}

AFFINE = ("affine_row", "affine_column")
# Each field of a surface's Mesh is the variable `response_mesh_FIELD`.
MESH = {"points": (("vertex", "xyz"), np.float64), "faces": (("face", "corner"), np.int64)}


def _kinds(record: type) -> dict[str, Any]:
    """The type of each field, where it is not None."""
    return {
        name: get_args(kind)[0] if NoneType in get_args(kind) else kind
        for name, kind in get_type_hints(record).items()
    }


# Each column of each table of Findings is the variable `TABLE_COLUMN`, along `TABLE_row`. Any
# other field is the variable `map_FIELD` or, if it is text, an attribute of that name. A field
# that is None is left out.
_FIELDS = _kinds(Findings)
MAP_TABLES: dict[str, Any] = {name: kind for name, kind in _FIELDS.items() if is_dataclass(kind)}
MAP_TEXTS = tuple(name for name, kind in _FIELDS.items() if kind is str)
MAP_VALUES: dict[str, tuple[tuple[str, ...], Any]] = {
    "fdr": ((), np.float64),
    "inflation": ((), np.float64),
    "evidence": (("predictor",), np.float64),
    "factor_shares": (("factor",), np.float64),
    "heritability": (("response",), np.float64),
    "level_names": (("level",), object),
    "dominance_span": (("homozygote",), np.float64),
    "interaction": ((), np.int64),
    "context_mean": (("context",), np.float64),
    "context_spread": (("context",), np.float64),
}
_TYPES: dict[Any, Any] = {Floats: np.float64, Indices: np.int64, Mask: np.bool_}


def map_columns(table: str) -> dict[str, tuple[str, tuple[str, ...], Any]]:
    """For each column of a table of ``Findings``: its variable, dimensions and type."""
    rows = "response" if table == "by_response" else f"{table}_row"
    return {
        column: (
            f"{table}_{column}",
            (rows, "quantile") if column == "quantiles" else (rows,),
            _TYPES[kind],
        )
        for column, kind in _kinds(MAP_TABLES[table]).items()
    }


def optional_fields(record: type) -> set[str]:
    """The fields that a stored model may lack."""
    return {field.name for field in fields(record) if field.default is None}
