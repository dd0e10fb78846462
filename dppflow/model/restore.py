"""A fitted record from its Dataset, trusting nothing that the Dataset holds."""

import json
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dppflow.core.arrays import Floats
from dppflow.core.clusters.record import UNLISTED, Clusters, Maps, Regions
from dppflow.core.estimate import Estimate
from dppflow.core.loci.findings import PRIVATE, TERMS, UNTESTED, Findings
from dppflow.io.covariates import CovariateCoding
from dppflow.io.sites import Sites
from dppflow.io.space import Mesh, Space
from dppflow.io.table import Grid
from dppflow.model import schema
from dppflow.model.fitted import CV_COLUMNS, Fitted, Significance, Stability
from dppflow.model.method import Method
from dppflow.model.terms import check_terms

FAULTS = (ValueError, TypeError, LookupError, AttributeError, OverflowError)

_MAY_BE_UNKNOWN = ("intercept", "covariate_coef")  # of a response that was never observed
# The columns of a map's tables that hold positions, and the dimension that each points into.
_POINTERS = {
    "predictor": "predictor",
    "lead": "predictor",
    "response": "response",
    "locus": "loci_row",
    "component": "component",
    "pair": "pairs_row",
    "level": "level",
}


def from_dataset(dataset: xr.Dataset) -> Fitted:
    """The record of a Dataset of any version. One of ``FAULTS`` says what is wrong with it."""
    fields: dict[str, Any] = {
        field: _floats(dataset, *variable) for field, variable in schema.ESTIMATE.items()
    }
    for field, values in fields.items():
        if values.ndim == 0:
            fields[field] = float(values)
        elif np.isinf(values).any() or (field not in _MAY_BE_UNKNOWN and np.isnan(values).any()):
            raise ValueError(f"{schema.ESTIMATE[field][0]} has values that are not finite")
    estimate = Estimate(**fields, n_samples=int(dataset.attrs["n_samples"]))
    if (estimate.strength <= 0).any() or (estimate.response_scale <= 0).any():
        raise ValueError("strength or response_scale has values that are not above 0")
    n_responses = len(estimate.V)
    if not (n_responses and len(estimate.B)):
        raise ValueError("it has no predictors or no responses")
    layout = _json(dataset, "layout", dict)
    if layout["one_dimensional"] and n_responses != 1:
        raise ValueError(f"its layout is for one response, and it has {n_responses}")
    fitted = Fitted(
        estimate=estimate,
        predictors=_labels(dataset, "predictor", layout["predictor_axis"]),
        responses=_labels(dataset, "response", layout["response_axis"]),
        predictor_grid=_grid(dataset, layout, "predictor_grid", "predictor"),
        grid=_grid(dataset, layout, "grid", "response"),
        one_dimensional=bool(layout["one_dimensional"]),
        coding=_coding(dataset),
        cv_results=_cv_results(dataset),
        warnings=tuple(str(note) for note in _json(dataset, "warnings", list)),
        stability=_stability(dataset),
        permutation=_permutation(dataset),
        method=Method(str(dataset.attrs["estimator"]), _json(dataset, "options", dict)),
        predictor_sites=_sites(dataset, layout, "predictor"),
        response_sites=_sites(dataset, layout, "response"),
        predictor_space=_space(dataset, layout, "predictor"),
        response_space=_space(dataset, layout, "response"),
        predictor_levels=tuple(
            (str(a), str(b), str(c)) for a, b, c in layout.get("predictor_levels", ())
        ),
        findings=_findings(dataset),
        clusters=_clusters(dataset),
        sample_scores=_sample_scores(dataset),
        founders=tuple(str(name) for name in layout.get("founders", ())),
    )
    if len(fitted.covariate_names) != estimate.covariate_coef.shape[1]:
        raise ValueError("covariate_coding does not match covariate_coef")
    check_terms(fitted)
    return fitted


def details_of(dataset: xr.Dataset) -> dict[str, Any]:
    """The estimator's own results, which the record does not hold."""
    return _json(dataset, "details", dict)


def _json(dataset: xr.Dataset, key: str, kind: type = object) -> Any:
    try:
        value = json.loads(dataset.attrs[key])
    except (ValueError, TypeError, RecursionError):
        raise ValueError(f"the attribute {key} is not JSON") from None
    if not isinstance(value, kind):
        raise ValueError(f"the attribute {key} is not a {kind.__name__}")
    return value


def _values(dataset: xr.Dataset, name: str, dims: tuple[str, ...]) -> Any:
    variable = dataset.variables[name]
    if set(variable.dims) != set(dims):
        raise ValueError(f"{name} has the dimensions {variable.dims}, not {dims}")
    return variable.transpose(*dims).values


def _floats(dataset: xr.Dataset, name: str, dims: tuple[str, ...]) -> Floats:
    return np.array(_values(dataset, name, dims), dtype=np.float64, order="C")


def _labels(dataset: xr.Dataset, dim: str, name: str | None) -> pd.Index | None:
    if dim not in dataset.variables:
        return None
    values = _values(dataset, dim, (dim,))
    return pd.Index(values if values.dtype.kind in "iufM" else values.tolist(), name=name)


def _grid(dataset: xr.Dataset, layout: dict[str, Any], key: str, flat: str) -> Grid | None:
    if layout[f"{key}_dims"] is None:
        return None
    dims = tuple(str(dim) for dim in layout[f"{key}_dims"])
    shape = tuple(int(size) for size in layout[f"{key}_shape"])
    coords = tuple(_labels(dataset, f"{key}_{axis}", dim) for axis, dim in enumerate(dims))
    if (
        len(set(dims)) != len(shape)
        or min(shape) < 1
        or prod(shape) != dataset.sizes[flat]
        or any(c is not None and len(c) != size for c, size in zip(coords, shape, strict=True))
    ):
        raise ValueError(f"its grid does not match its {flat}s")
    return Grid(dims, shape, coords)


def _coding(dataset: xr.Dataset) -> CovariateCoding | None:
    if _json(dataset, "covariate_coding") is None:
        return None
    return CovariateCoding.from_json(dataset.attrs["covariate_coding"])


def _permutation(dataset: xr.Dataset) -> Significance | None:
    if "permutation_p_value" not in dataset.variables:
        return None
    count = int(_floats(dataset, "permutation_n_permutations", ()))
    if count < 1:
        raise ValueError("permutation_n_permutations is below 1")
    return Significance(float(_floats(dataset, "permutation_p_value", ())), count)


def _cv_results(dataset: xr.Dataset) -> dict[str, Any] | None:
    stored = [str(name)[3:] for name in dataset.data_vars if str(name).startswith("cv_")]
    if not stored:
        return None
    results = {}
    for key in dict.fromkeys([*CV_COLUMNS, *stored]):
        dims = ("candidate", "fold") if key == "fold_errors" else ("candidate",)
        values = _values(dataset, f"cv_{key}", dims)
        results[key] = np.array(values.tolist(), dtype=CV_COLUMNS.get(key))
    if results["chosen"].sum() != 1:
        raise ValueError("cv_chosen does not mark exactly one candidate")
    return results


def _stability(dataset: xr.Dataset) -> Stability | None:
    if not any(str(name).startswith("stability_") for name in dataset.data_vars):
        return None

    fields: dict[str, Any] = {
        key: float(_floats(dataset, f"stability_{key}", ())) for key in schema.STABILITY_NUMBERS
    }
    fields["n_subsamples"] = int(fields["n_subsamples"])
    for axis in ("predictor", "response"):
        fields[f"{axis}_frequency"] = _floats(dataset, f"stability_{axis}_frequency", (axis,))
    return Stability(**fields)


def _sample_scores(dataset: xr.Dataset) -> Floats | None:
    name, dims = schema.SAMPLE_SCORES
    if name not in dataset.variables:
        return None
    scores = _floats(dataset, name, dims)
    if not (scores.size and np.isfinite(scores).all()):
        raise ValueError(f"{name} is empty, or has values that are not finite")
    return scores[:, : dataset.sizes["component"]]


def _typed(dataset: xr.Dataset, name: str, dims: tuple[str, ...], kind: Any) -> Any:
    values = _values(dataset, name, dims)
    if kind is object:
        return np.array([str(text) for text in values], dtype=object)
    if values.size and not np.can_cast(values.dtype, kind):
        raise ValueError(f"{name} holds {values.dtype}, not {np.dtype(kind)}")
    return np.array(values, dtype=kind)


def _sites(dataset: xr.Dataset, layout: dict[str, Any], axis: str) -> Sites | None:
    fields = {
        field: _typed(dataset, f"{axis}_{field}", (axis,), kind)
        for field, kind in schema.SITES.items()
        if f"{axis}_{field}" in dataset.variables
    }
    if list(fields) not in ([], list(schema.SITES)[:2], list(schema.SITES)):
        raise ValueError(f"it has only a part of the sites of its {axis}s")
    if not fields:
        return None
    ploidy = 1 if layout.get(f"{axis}_haploid") else 2
    return Sites(**fields, presumed=bool(layout[f"{axis}_alleles_presumed"]), ploidy=ploidy)


def _space(dataset: xr.Dataset, layout: dict[str, Any], axis: str) -> Space | None:
    if (stored := layout.get(f"{axis}_space")) is None:
        return None
    affine = _floats(dataset, f"{axis}_affine", schema.AFFINE)
    voxels = _typed(dataset, f"{axis}_voxel", (axis,), np.int64)
    mesh = None
    if f"{axis}_mesh_points" in dataset.variables:
        mesh = Mesh(*(_typed(dataset, f"{axis}_mesh_{a}", *b) for a, b in schema.MESH.items()))
    try:
        return Space.restore(stored, affine, voxels, mesh)
    except ValueError as error:
        raise ValueError(f"{axis}_{error}") from None


def _clusters(dataset: xr.Dataset) -> Clusters | None:
    if not any(str(name).startswith(("clusters_", "images_")) for name in dataset.data_vars):
        return None
    columns = {
        part: {field: _typed(dataset, *each) for field, each in fields.items()}
        for part, fields in schema.CLUSTERS.items()
    }
    regions, maps = Regions(**columns["regions"]), Maps(**columns["maps"])
    for values, least, dim in (
        (regions.locus, UNLISTED, "loci_row"),
        (regions.predictor, 0, "predictor"),
        (regions.peak, 0, "response"),
    ):
        if ((values < least) | (values >= dataset.sizes[dim])).any():
            raise ValueError("its clusters point outside the model")
    if not np.isin(maps.predictor, regions.predictor).all():
        raise ValueError("images_predictor has a predictor without a cluster")
    mean = _typed(dataset, "images_mean", ("response",), np.float32)
    return Clusters(regions, maps, mean, float(_floats(dataset, "clusters_n_effective", ())))


def _findings(dataset: xr.Dataset) -> Findings | None:
    if not any(str(name).startswith("map_") for name in dataset.data_vars):
        return None
    optional = schema.optional_fields(Findings)
    fields: dict[str, Any] = {name: str(dataset.attrs[f"map_{name}"]) for name in schema.MAP_TEXTS}
    for table in schema.MAP_TABLES:
        stored = (name in dataset.variables for name, *_ in schema.map_columns(table).values())
        if table not in optional or any(stored):
            fields[table] = _map_table(dataset, table)
    for name, (dims, kind) in schema.MAP_VALUES.items():
        if name not in optional or f"map_{name}" in dataset.variables:
            values = _typed(dataset, f"map_{name}", dims, kind)
            fields[name] = values if dims else values.item()
    for name in fields.keys() & {"level_names", "dominance_span"}:
        fields[name] = tuple(fields[name].tolist())
    for table in fields.keys() & {"sparse", "term_effects"}:
        if not np.isfinite(fields[table].value).all():
            raise ValueError(f"{table}_value has values that are not finite")
    return Findings(**fields)


def _map_table(dataset: xr.Dataset, table: str) -> Any:
    columns, optional = {}, schema.optional_fields(schema.MAP_TABLES[table])
    for column, (name, dims, kind) in schema.map_columns(table).items():
        if column in optional and name not in dataset.variables:
            continue
        columns[column] = values = _typed(dataset, name, dims, kind)
        allowed = _allowed(dataset, table, column)
        if allowed is not None and ((values < allowed.start) | (values >= allowed.stop)).any():
            raise ValueError(f"{name} points outside the model")
    return schema.MAP_TABLES[table](**columns)


def _allowed(dataset: xr.Dataset, table: str, column: str) -> range | None:
    """The positions that a column of a map's table may hold, if it holds positions."""
    if column == "term":
        return range(len(TERMS))
    if (dim := _POINTERS.get(column)) is None:
        return None
    size = dataset.sizes.get(dim, 0)
    if column == "pair" or table.startswith("looser_"):
        size += dataset.sizes.get(f"looser_{dim}", 0)
    least = PRIVATE if column == "component" else UNTESTED if table == "by_response" else 0
    return range(least, size)
