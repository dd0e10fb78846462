"""Find a model's predictors or responses among the columns of new data."""

import warnings
from dataclasses import dataclass, replace
from typing import Any, TypeGuard

import numpy as np
import pandas as pd

from dppflow.core.arrays import Floats, Indices
from dppflow.errors import DataError, DPPWarning
from dppflow.io.founders import markers_of
from dppflow.io.matching.alignment import match_columns
from dppflow.io.matching.counts import are_diploid, coding_note, recoded, turned_note, with_ploidy
from dppflow.io.matching.orientation import orient_new
from dppflow.io.matching.variants import match_variants
from dppflow.io.problem import missing_code_notes, read_new_covariates, read_predictors
from dppflow.io.sites import Sites
from dppflow.io.space import Space
from dppflow.io.table import Grid, Table
from dppflow.model.fitted import Fitted


@dataclass(frozen=True)
class NewData:
    """New samples. X keeps its own order of columns, so that reading a few moves no others."""

    X: Table
    columns: Indices  # where in X each of the model's predictors is; −1 if unused and absent
    covariates: Floats


def read_new_data(fitted: Fitted, X: Any, covariates: Any = None) -> NewData:
    """Read the inputs of a prediction, refusing those that do not suit the model."""
    table = orient_new(read_predictors(X, fitted.predictor_levels), fitted.predictors)
    notes = missing_code_notes(table)
    if table.copies is not None and fitted.predictor_sites is None:  # as all models of 0.1.0
        table = table.with_values(table.copies)
    if table.founders and fitted.predictor_grid is not None:
        table = _as_grid(table, fitted.predictor_grid, fitted.estimate.predictor_mean)
    if _are_variants(fitted, table):
        table, columns, found = _find_variants(fitted, table)
        notes += found
    else:
        columns = _find_predictors(fitted, table)
    if fitted.predictor_sites is not None or table.sites is not None:
        present, used, means = (
            columns >= 0,
            fitted.selected_predictors,
            fitted.estimate.predictor_mean,
        )
        found = coding_note(table, columns[present], means[present])
        if not found and _names_alleles(fitted.predictor_sites):
            found = turned_note(table, columns[used], means[used])
        notes += found
    coded, found = read_new_covariates(table, covariates, fitted.coding)
    for note in (*notes, *found):
        warnings.warn(note, DPPWarning, stacklevel=3)
    return NewData(table, columns, coded)


def _as_grid(table: Table, grid: Grid, means: Floats) -> Table:
    """Before 0.3.0, founders were an ordinary dimension, and probabilities were not doubled."""
    dims = tuple(sorted(grid.dims, key=lambda dim: dim.lower().startswith("founder")))
    shape = table.shape[1] // len(table.founders), len(table.founders)
    coords = markers_of(table)[0], pd.Index(table.founders)
    whole = round(means.mean() * len(table.founders))
    return replace(table.with_values(table.values * (whole / 2)), grid=Grid(dims, shape, coords))


def _are_variants(fitted: Fitted, table: Table) -> bool:
    """Whether either side names alleles, and both have something to match by."""
    sides = ((fitted.predictors, fitted.predictor_sites), (table.columns, table.sites))
    known = all(labels is not None or sites is not None for labels, sites in sides)
    return known and any(_names_alleles(sites) for _, sites in sides)


def _names_alleles(sites: Sites | None) -> bool:
    return sites is not None and sites.effect_allele is not None


def _states_alleles(sites: Sites | None) -> TypeGuard[Sites]:
    return sites is not None and sites.effect_allele is not None and not sites.presumed


def _find_variants(fitted: Fitted, table: Table) -> tuple[Table, Indices, tuple[str, ...]]:
    used, sites = fitted.selected_predictors, fitted.predictor_sites
    found = match_variants(table, fitted.predictors, sites, used)
    notes = found.notes
    if not _names_alleles(sites) and table.sites and not table.sites.presumed:
        notes += (
            f"The model does not record which alleles it counts, so {table.name} was taken to "
            "count the same. To have that checked, fit from a genotype file.",
        )
    ploidy = 2 if sites is None else sites.ploidy
    if table.sites is not None and table.sites.ploidy > 2:
        ploidy = table.sites.ploidy
    if _states_alleles(sites) and _states_alleles(table.sites) and table.sites.ploidy != ploidy:
        notes += (
            f"A haploid call is 0 or {table.sites.ploidy} in {table.name}, and was rescaled to the "
            f"model's 0 or {ploidy}.",
        )
        table = with_ploidy(table, ploidy)
    if found.swapped.any():
        means = fitted.estimate.predictor_mean[found.swapped & used]
        if ploidy == 2 and not are_diploid(means, table):
            raise DataError(
                f"{table.name} counts other alleles than the model, and cannot be recoded: the "
                "genotypes do not run from 0 to 2. Give both the same reference alleles."
            )
        table = recoded(table, found.columns[found.swapped], ploidy)
    return table, found.columns, notes


def _find_predictors(fitted: Fitted, table: Table) -> Indices:
    columns = find_columns(
        table, fitted.predictors, fitted.predictor_grid, "predictors", fitted.predictor_space
    )
    if columns is None and table.shape[1] != fitted.n_predictors:
        raise DataError(
            f"{table.name} has {table.shape[1]} features, but dppflow is expecting "
            f"{fitted.n_predictors} features as input. Pass the predictors of the fit in columns, "
            "in the same order."
        )
    return np.arange(fitted.n_predictors) if columns is None else columns


def find_columns(
    table: Table, labels: pd.Index | None, grid: Grid | None, what: str, space: Space | None = None
) -> Indices | None:
    """Where the model's columns are in a table, or None if only their order can tell."""
    if space is not None and table.space is not None:
        return _find_voxels(table.space, space, table.name, what)
    if grid is not None and table.grid is not None:
        return _find_in_grid(table.grid, grid, table.name, what)
    if space is not None and table.grid is not None and table.grid.shape == tuple(space.shape):
        return space.voxels  # whole volumes, as a plain array
    if labels is None or table.columns is None or table.one_dimensional:
        return None
    return match_columns(table.columns, labels, table.name, what)


def _find_voxels(found: Space, wanted: Space, name: str, what: str) -> Indices:
    if difference := wanted.difference(found):
        raise DataError(
            f"{name} is not on the grid of the model's {what}: {difference}. Resample it, as with "
            "nilearn.image.resample_to_img."
        )
    columns = pd.Index(found.voxels).get_indexer(wanted.voxels)
    if (columns < 0).any():
        raise DataError(
            f"The mask of {name} lacks {(columns < 0).sum():,} of the model's {len(columns):,} "
            "voxels. Use the mask of the fit, or none."
        )
    return columns


def _find_in_grid(found: Grid, wanted: Grid, name: str, what: str) -> Indices:
    """Match dimensions by name where they have the same names, and each axis by its labels."""
    same_names = set(found.dims) == set(wanted.dims)
    order = [found.dims.index(dim) for dim in wanted.dims] if same_names else range(len(found.dims))
    places = np.arange(np.prod(found.shape)).reshape(found.shape).transpose(order)
    if len(found.dims) == len(wanted.dims):
        for axis, (source, labels) in enumerate(zip(order, wanted.coords, strict=True)):
            present = found.coords[source]
            if labels is not None and present is not None:
                along = f"{what} along {wanted.dims[axis]!r}"
                places = places.take(match_columns(present, labels, name, along), axis=axis)
    if places.shape != tuple(wanted.shape):
        raise DataError(
            f"Each sample of {name} has the shape {_sizes(found)}, and the model's {what} have "
            f"{_sizes(wanted)}. Give it the shape of the fit."
        )
    return places.ravel()


def _sizes(grid: Grid) -> str:
    return " × ".join(f"{dim} {size}" for dim, size in zip(grid.dims, grid.shape, strict=True))
