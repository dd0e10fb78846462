"""Recognise from labels and the names of dimensions which axis holds the samples."""

from dataclasses import dataclass
from itertools import chain, product

import pandas as pd

from dppflow.errors import DataError
from dppflow.io.labels import names_features
from dppflow.io.options import option
from dppflow.io.samples import are_row_numbers, comparable_samples, likeness, only_count
from dppflow.io.table import Table


@dataclass(frozen=True)
class _Axis:
    number: int | None  # None: the table's present rows
    length: int
    labels: pd.Index | None
    dim: str | None


def _axes(table: Table) -> list[_Axis]:
    """The axes that may hold the samples, the present one first."""
    cube = table.origin
    if cube is None:
        return [_Axis(None, table.shape[0], table.identities, None)]
    present = cube.likely_axis
    return [
        _Axis(
            None if axis == present else axis,
            cube.values.shape[axis],
            cube.labels[axis],
            cube.dims[axis] if cube.dims else None,
        )
        for axis in sorted(range(cube.values.ndim), key=lambda axis: axis != present)
    ]


def _turn(table: Table, axis: _Axis) -> Table:
    if axis.number is None or table.origin is None:
        return table
    return table.origin.table(axis.number, table.name)


def overlap(first: pd.Index | None, second: pd.Index | None) -> float:
    """The share of the shorter set of labels that the other has too."""
    if first is None or second is None:
        return 0.0
    if first.equals(second):
        return 1.0
    ours, theirs = sorted(comparable_samples(first, second), key=len)
    return float(ours.isin(theirs).mean())


def _evidence(first: _Axis, second: _Axis) -> float:
    """How strongly two axes look like the same samples, from 0 to 1."""
    alike = first.length == second.length
    if first.labels is None or second.labels is None:
        named = first.dim is not None and not first.dim.startswith(("dim_", "phony_dim"))
        return 0.9 * (alike and named and first.dim == second.dim)
    if only_count(first.labels) or only_count(second.labels):
        return overlap(first.labels, second.labels) * (0.5 if alike else 0.1)
    return overlap(first.labels, second.labels)


def orient_pair(X: Table, Y: Table) -> tuple[Table, Table]:
    """Turn X, Y or both, if that is what makes their samples agree."""
    if not any(table.origin and table.origin.described for table in (X, Y)):
        return X, Y
    pairs = list(product(_axes(X), _axes(Y)))
    as_given = _evidence(*pairs[0])
    heading = getattr(X.samples, "name", None)
    if as_given >= 0.9 and not names_features(heading):
        return X, Y
    evidence = [as_given, *(_evidence(*pair) for pair in pairs[1:])]
    best = max(range(len(pairs)), key=evidence.__getitem__)
    if as_given >= 0.9 and max(evidence[1:], default=0) >= 0.9:
        raise DataError(
            f"{X.name} and {Y.name} share both their row and their column labels, and the rows "
            f"are headed {heading!r}. Say where the samples are: "
            f"{option('samples_in', 'columns')}, or 'rows'."
        )
    rows_pair_up = X.shape[0] == Y.shape[0] and (X.samples is None or Y.samples is None)
    if not any(evidence) and not rows_pair_up:
        for genes, other in ((X, Y), (Y, X)):  # a plain array with a row for each gene
            cube = genes.origin
            bare = other.samples is None
            if cube and cube.of_genes and bare and len(cube.values) == other.shape[0]:
                turned = cube.table(0, genes.name)
                return (turned, Y) if genes is X else (X, turned)
        return _turn_to_report(X, Y, pairs)
    of_features = _are_features(X.samples) or _are_features(Y.samples)
    if evidence[best] < 0.5 or (rows_pair_up and not of_features and _both_turn(pairs[best])):
        return X, Y
    return _turn(X, pairs[best][0]), _turn(Y, pairs[best][1])


def _turn_to_report(X: Table, Y: Table, pairs: list[tuple[_Axis, _Axis]]) -> tuple[Table, Table]:
    """No axes agree, so matching will fail. Let it show the ids that were meant, and not genes."""
    labelled = [(a, b) for a, b in pairs if a.labels is not None and b.labels is not None]
    if (
        not labelled
        or any(each.labels is None for each in pairs[0])
        or any(are_row_numbers(each.labels) for each in pairs[0])
    ):
        return X, Y
    near = (pair for pair in labelled if likeness(pair[0].labels, pair[1].labels))
    named = (pair for pair in labelled if not any(_are_features(each.labels) for each in pair))
    first, second = next(chain(near, named), pairs[0])
    return _turn(X, first), _turn(Y, second)


def _are_features(labels: pd.Index | None) -> bool:
    return labels is not None and names_features(labels.name)


def _both_turn(pair: tuple[_Axis, _Axis]) -> bool:
    """Shared column names alone, as when Y is X a step later, do not make them samples."""
    return all(axis.number is not None and axis.dim is None for axis in pair)


def orient_new(X: Table, predictors: pd.Index | None) -> Table:
    """Turn new data whose rows, and not its columns, carry the names of a model's predictors."""
    if X.origin is None or X.grid is not None or X.one_dimensional or predictors is None:
        return X
    as_given = overlap(X.columns, predictors)
    if as_given == 1 or X.shape[0] < len(predictors) or X.samples is None:
        return X
    if only_count(X.samples) and X.shape[1] == len(predictors):
        return X
    return _turn(X, _axes(X)[1]) if overlap(X.samples, predictors) > max(as_given, 0.5) else X
