"""A fitted record as an xarray Dataset, in the newest version of the schema."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from dppflow._version import __version__
from dppflow.core.clusters.record import Clusters
from dppflow.core.loci.findings import Findings
from dppflow.io.labels import storable
from dppflow.io.table import Grid
from dppflow.model import schema
from dppflow.model.fitted import Fitted

Variables = dict[str, Any]


def to_dataset(fitted: Fitted, details: Mapping[str, Any]) -> xr.Dataset:
    """Everything that the record holds, as copies. ``details`` are an estimator's own results."""
    variables: Variables = {
        name: (dims, np.array(getattr(fitted.estimate, field), dtype=np.float64))
        for field, (name, dims) in schema.ESTIMATE.items()
    }
    variables["selected_predictors"] = ("predictor", fitted.selected_predictors)
    variables["selected_responses"] = ("response", fitted.selected_responses)
    variables |= _checks(fitted) | _sites(fitted) | _spaces(fitted)
    if fitted.sample_scores is not None:
        name, dims = schema.SAMPLE_SCORES
        variables[name] = (dims, fitted.sample_scores.copy())
    attrs = {
        "format": schema.FORMAT,
        "format_version": schema.FORMAT_VERSION,
        "dppflow_version": __version__,
        "estimator": fitted.method.name,
        "n_samples": int(fitted.estimate.n_samples),
        "options": json.dumps(fitted.method.options),
        "details": json.dumps(details),
        "warnings": json.dumps(list(fitted.warnings)),
        "layout": json.dumps(_layout(fitted)),
        "covariate_coding": "null" if fitted.coding is None else fitted.coding.to_json(),
    }
    if fitted.findings is not None:
        variables |= _findings(fitted.findings)
        attrs |= {f"map_{name}": getattr(fitted.findings, name) for name in schema.MAP_TEXTS}
    if fitted.clusters is not None:
        variables |= _clusters(fitted.clusters)
    return xr.Dataset(variables, coords=_coordinates(fitted), attrs=attrs)


def _checks(fitted: Fitted) -> Variables:
    """The cross-validation, stability selection and permutation test, where they were run."""
    variables: Variables = {}
    for key, column in (fitted.cv_results or {}).items():
        values = np.array(column)
        values = values.astype(object) if values.dtype.kind == "U" else values
        variables[f"cv_{key}"] = (("candidate", "fold")[: values.ndim], values)
    if fitted.stability is not None:
        for axis in ("predictor", "response"):
            frequency = np.array(getattr(fitted.stability, f"{axis}_frequency"), dtype=np.float64)
            variables[f"stability_{axis}_frequency"] = (axis, frequency)
        for key in schema.STABILITY_NUMBERS:
            variables[f"stability_{key}"] = ((), float(getattr(fitted.stability, key)))
    if fitted.permutation is not None:
        for key, value in vars(fitted.permutation).items():
            variables[f"permutation_{key}"] = ((), float(value))
    return variables


def _sites(fitted: Fitted) -> Variables:
    sides = {"predictor": fitted.predictor_sites, "response": fitted.response_sites}
    return {
        f"{axis}_{field}": (axis, np.array(values, dtype=kind))
        for axis, sites in sides.items()
        for field, kind in schema.SITES.items()
        if (values := getattr(sites, field, None)) is not None
    }


def _spaces(fitted: Fitted) -> Variables:
    variables: Variables = {}
    for axis, space in (("predictor", fitted.predictor_space), ("response", fitted.response_space)):
        if space is not None:
            variables[f"{axis}_voxel"] = (axis, np.array(space.voxels, dtype=np.int64))
            variables[f"{axis}_affine"] = (schema.AFFINE, np.array(space.affine, dtype=np.float64))
    if fitted.response_space is not None and (mesh := fitted.response_space.mesh) is not None:
        for field, (dims, kind) in schema.MESH.items():
            variables[f"response_mesh_{field}"] = (dims, np.array(getattr(mesh, field), kind))
    return variables


def _findings(findings: Findings) -> Variables:
    variables: Variables = {
        name: (dims, np.array(values, dtype=kind))
        for table in schema.MAP_TABLES
        for column, (name, dims, kind) in schema.map_columns(table).items()
        if (values := getattr(getattr(findings, table), column, None)) is not None
    }
    for field, (dims, kind) in schema.MAP_VALUES.items():
        if (values := getattr(findings, field)) is not None:
            variables[f"map_{field}"] = (dims, np.array(values, dtype=kind))
    return variables


def _clusters(clusters: Clusters) -> Variables:
    variables: Variables = {
        name: (dims, np.array(getattr(getattr(clusters, part), field), dtype=kind))
        for part, fields in schema.CLUSTERS.items()
        for field, (name, dims, kind) in fields.items()
    }
    variables["images_mean"] = ("response", clusters.mean.copy())
    return variables | {"clusters_n_effective": ((), clusters.n_effective)}


def _layout(fitted: Fitted) -> dict[str, Any]:
    def axis_name(labels: pd.Index | None) -> str | None:
        return labels.name if labels is not None and isinstance(labels.name, str) else None

    layout: dict[str, Any] = {
        "one_dimensional": bool(fitted.one_dimensional),
        "predictor_axis": axis_name(fitted.predictors),
        "response_axis": axis_name(fitted.responses),
    }
    for key, grid in _grids(fitted).items():
        layout[f"{key}_dims"] = None if grid is None else [str(dim) for dim in grid.dims]
        layout[f"{key}_shape"] = None if grid is None else [int(size) for size in grid.shape]
    for axis in ("predictor", "response"):
        if (sites := getattr(fitted, f"{axis}_sites")) is not None:
            layout[f"{axis}_alleles_presumed"] = bool(sites.presumed)
            layout[f"{axis}_haploid"] = sites.ploidy == 1
        if (space := getattr(fitted, f"{axis}_space")) is not None:
            layout[f"{axis}_space"] = space.layout()
    if fitted.predictor_levels:
        layout["predictor_levels"] = fitted.predictor_levels
    if fitted.founders:
        layout["founders"] = fitted.founders
    return layout


def _grids(fitted: Fitted) -> dict[str, Grid | None]:
    return {"grid": fitted.grid, "predictor_grid": fitted.predictor_grid}


def _coordinates(fitted: Fitted) -> dict[str, NDArray[Any]]:
    labels = {"predictor": fitted.predictors, "response": fitted.responses}
    for key, grid in _grids(fitted).items():
        if grid is not None:
            labels |= {f"{key}_{axis}": index for axis, index in enumerate(grid.coords)}
    coords = {dim: storable(index) for dim, index in labels.items() if index is not None}
    coords["component"] = np.arange(1, fitted.rank + 1)
    if fitted.covariate_names:
        coords["covariate"] = np.array(fitted.covariate_names, dtype=object)
    return coords
