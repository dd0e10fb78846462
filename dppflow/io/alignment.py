"""Match samples across tables, and predictors between a model and new data, by their labels."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dppflow.core.arrays import Indices
from dppflow.errors import DataError
from dppflow.io.labels import as_text, comparable, listing
from dppflow.io.options import option
from dppflow.io.table import Table


@dataclass(frozen=True)
class Rows:
    """What alignment needs to know of anything that has one row a sample."""

    name: str
    count: int
    labels: pd.Index | None
    numbered: bool

    @classmethod
    def of(cls, table: Table) -> Rows:
        return cls(table.name, table.shape[0], table.samples, table.numbered)


@dataclass(frozen=True)
class Match:
    """For each row of X, its position in another table, or −1. None: the rows pair as they are."""

    positions: Indices | None = None
    notes: tuple[str, ...] = ()


def match_samples(X: Rows, other: Rows, *, join: str | None, lookup: bool = False) -> Match:
    """Find X's samples in another table. ``join`` is None where the caller has no such option.

    A ``lookup`` table, such as the covariates, may list more samples than X, and serve several
    rows of X with one of its own.
    """
    if X.labels is None or other.labels is None:
        _check_positional(X, other)
        return Match()
    if X.labels.equals(other.labels):
        return Match()
    ours, theirs = comparable(X.labels, other.labels)
    if ours.equals(theirs):
        return Match()
    if not ours.isin(theirs).any() or _count_from_other_starts(X, other):
        return _match_strangers(X, other)
    _check_unique(other.name, theirs[theirs.isin(ours)] if lookup else theirs, X.name)
    if not lookup:
        _check_unique(X.name, ours, other.name)
    first = np.flatnonzero(~theirs.duplicated())
    found = theirs[first].get_indexer(ours)
    positions = np.where(found < 0, -1, first[found])
    lacking = {other.name: X.labels[found < 0]}
    if not lookup:
        lacking[X.name] = other.labels[~theirs.isin(ours)]
    gaps = " ".join(
        f"Missing from {name}: {listing(labels, len(labels))}."
        for name, labels in lacking.items()
        if len(labels)
    )
    if not gaps:
        return Match(positions)
    sizes = f"{other.name} has {other.count:,} samples and {X.name} has {X.count:,}."
    shared = int((found >= 0).sum())
    if join == "inner":
        return Match(positions, (f"{sizes} Only the {shared:,} they share were used. {gaps}",))
    way_out = f"Pass {option('join', 'inner')} to use the {shared:,} they share."
    raise DataError(f"{sizes} {gaps} {way_out if join else 'Add the missing samples.'}")


def check_first_columns(X: Table, Y: Table) -> None:
    """Refuse to explain Y's first column by X's, if they are the same list of ids or times."""
    for table in (X, Y):
        if table.origin is None or not table.origin.may_start_with_ids or table.shape[1] < 2:
            return

    def shared(column: int) -> bool:
        ours, theirs = (pd.Index(table.values[:, column]) for table in (X, Y))
        return ours.is_unique and theirs.is_unique and ours.isin(theirs).sum() > len(ours) / 2

    if X.shape[0] >= 5 and shared(0) and not shared(-1):
        raise DataError(
            f"{X.name} and {Y.name} start with the same column of numbers, which could be ids or "
            f"data. Pass {option('ids', True)} or {option('ids', False)}."
        )


def _check_positional(X: Rows, other: Rows) -> None:
    if X.count != other.count:
        bare = X.name if X.labels is None else other.name
        raise DataError(
            f"{other.name} has {other.count:,} samples and {X.name} has {X.count:,}, and {bare} "
            "has no sample ids to match them by. Give both the same rows, or ids. If samples are "
            f"in columns, read that table with {option('samples_in', 'columns')}."
        )
    for plain, labelled in ((X, other), (other, X)):
        labels = labelled.labels
        if plain.numbered and labels is not None and _is_shuffled_numbering(labels):
            raise DataError(
                f"The index of {labelled.name} is 0 to {len(labels) - 1} in another order, and "
                f"{plain.name} has the default index, so rows could pair by index or by position. "
                "Give both the same order with .loc[], or pass .to_numpy() to pair by position."
            )


def _is_shuffled_numbering(labels: pd.Index) -> bool:
    return (
        labels.dtype.kind in "iu"
        and not labels.is_monotonic_increasing
        and np.array_equal(np.sort(labels), np.arange(len(labels)))
    )


def are_row_numbers(labels: pd.Index) -> bool:
    """Whether labels count from 0 or 1, as those that pandas and R write in place of ids."""
    text = as_text(labels[:1])[0]
    return text in ("0", "1") and as_text(labels).equals(
        as_text(range(int(text), int(text) + len(labels)))
    )


def _count_from_other_starts(*tables: Rows) -> bool:
    """pandas numbers rows from 0 and R from 1: matching those would shift every sample."""
    labels = [rows.labels for rows in tables if rows.labels is not None]
    unnamed = any(each.name is None for each in labels)
    return tables[0].count == tables[1].count and unnamed and all(map(are_row_numbers, labels))


def _match_strangers(X: Rows, other: Rows) -> Match:
    """With no label in common, rows pair by position only if one side merely numbers them."""
    assert X.labels is not None and other.labels is not None
    for rows, labels, rest in ((X, X.labels, other.labels), (other, other.labels, X.labels)):
        subset = labels.name is None and labels.dtype.kind == "i"
        counted = are_row_numbers(labels) or (subset and not as_text(rest).str.isdigit().any())
        if X.count == other.count and counted:
            note = (
                f"{rows.name} has row numbers in place of sample ids, so the rows of {X.name} and "
                f"{other.name} were paired in the order given."
            )
            return Match(None, (note,))
    raise DataError(
        f"{X.name} and {other.name} have no sample in common: the first has "
        f"{listing(X.labels, X.count, 3)}, the second {listing(other.labels, other.count, 3)}. "
        "Give them the same ids, or remove the ids to pair the rows in order."
    )


def _check_unique(name: str, labels: pd.Index, partner: str) -> None:
    if not labels.is_unique:
        raise DataError(
            f"{name} repeats the sample ids {listing(labels[labels.duplicated()].unique())}, so "
            f"its rows cannot be matched with those of {partner}. Make the ids unique, or list "
            "the same samples in the same order in both."
        )


def match_columns(found: pd.Index, wanted: pd.Index, name: str, what: str) -> Indices:
    """The position in ``found`` of each label that a model was fitted with."""
    if not found.equals(wanted):
        found, wanted = comparable(found, wanted)
    if found.equals(wanted):
        return np.arange(len(found))
    absent = wanted[~wanted.isin(found)]
    if len(absent):
        raise DataError(
            f"{name} lacks {len(absent):,} of the model's {len(wanted):,} {what}: "
            f"{listing(absent, len(absent))}. Its columns are {listing(found, len(found), 3)}. "
            f"Give it the {what} that the model was fitted with."
        )
    kept = np.flatnonzero(found.isin(wanted))
    found = found[kept]
    if found.equals(wanted):
        return kept
    repeated = found[found.duplicated()].append(wanted[wanted.duplicated()]).unique()
    if len(repeated):
        raise DataError(
            f"The names {listing(repeated)} are repeated, so the columns of {name} cannot be "
            f"matched with the model's {what}. Give them in the order of the fit."
        )
    return kept[found.get_indexer(wanted)]
