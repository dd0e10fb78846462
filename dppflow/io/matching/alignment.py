"""Match samples across tables, and predictors between a model and new data, by their labels."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dppflow.core.arrays import Indices
from dppflow.errors import DataError
from dppflow.io.labels import as_text, comparable, listing, natural_order
from dppflow.io.options import option
from dppflow.io.samples import (
    FILE,
    are_people,
    are_row_numbers,
    comparable_samples,
    likeness,
    may_be_row_numbers,
    only_count,
    people_in,
    shown,
)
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
        return cls(table.name, table.shape[0], table.identities, table.numbered)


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
        return Match(None, _file_order_note(X, other) + _file_order_note(other, X))
    if X.labels.equals(other.labels):
        return Match()
    ours, theirs = comparable_samples(X.labels, other.labels)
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
    lacking = {other.name: _as_given(X.labels)[found < 0]}
    if not lookup:
        lacking[X.name] = _as_given(other.labels)[~theirs.isin(ours)]
    absent = " ".join(
        f"Missing from {name}: {listing(labels, len(labels))}."
        for name, labels in lacking.items()
        if len(labels)
    )
    notes = _row_number_note(X, other, positions)
    if not absent:
        return Match(positions, notes)
    sizes = f"{other.name} has {other.count:,} samples and {X.name} has {X.count:,}."
    shared = int((found >= 0).sum())
    if join == "inner":
        return Match(
            positions, (f"{sizes} Only the {shared:,} they share were used. {absent}", *notes)
        )
    way_out = f"Pass {option('join', 'inner')} to use the {shared:,} they share."
    raise DataError(f"{sizes} {absent} {way_out if join else 'Add the missing samples.'}")


def _file_order_note(files: Rows, other: Rows) -> tuple[str, ...]:
    """A shell lists s10 before s2, and a person s2 before s10."""
    if files.labels is None or files.labels.name != FILE:
        return ()
    if sorted(files.labels) == sorted(files.labels, key=natural_order):
        return ()
    return (
        f"{other.name} has no sample ids, so its rows were paired with the files of {files.name} "
        f"in this order: {listing(files.labels)}. Check it, or give the rows ids.",
    )


def _as_given(labels: pd.Index) -> pd.Index:
    return shown(labels) if are_people(labels) else labels


def _row_number_note(X: Rows, other: Rows, positions: Indices) -> tuple[str, ...]:
    """Sorting leaves the old row numbers in an index, and nothing tells those from ids."""
    labels = [rows.labels for rows in (X, other) if rows.labels is not None]
    leftover = [may_be_row_numbers(each) for each in labels]
    likely = any(  # pandas keeps them as integers; elsewhere they must still be all there
        yes and (each.dtype.kind in "iu" or as_text(each).astype(int).max() <= len(each))
        for yes, each in zip(leftover, labels, strict=True)
    )
    in_order = np.array_equal(positions, np.arange(X.count))
    sifted = (
        X.count != other.count and all(leftover) and (np.diff(positions[positions >= 0]) > 0).all()
    )
    if in_order or sifted or not (all(leftover) or likely):
        return ()
    return (
        f"The rows of {other.name} were reordered to match those of {X.name}, by an index of "
        "unnamed numbers. If those are old row numbers, as sorting leaves them, the result is "
        f"wrong: pair by position with .to_numpy() or {option('ids', False)}. If they are ids, "
        "give the index a name.",
    )


def with_bare_people(table: Table, other: Table) -> Table:
    """A table without a header whose first two columns prove to be the other's FID and IID."""
    labelled = table.samples is not None and not may_be_row_numbers(table.samples)
    if other.people is None or labelled or not only_count(table.columns) or table.lazy:
        return table
    if table.shape[1] < 3 or table.grid is not None:
        return table
    people = people_in(table.values[:, 0], table.values[:, 1], other.people)
    if people is None:
        return table
    rest = table.take_columns(np.arange(2, table.shape[1]))
    return replace(rest, samples=shown(people, "IID"), columns=None, people=people, numbered=False)


def check_hidden_ids(table: Table, other: Table) -> None:
    """Refuse a table without ids whose first or second column holds the other's, as data."""
    ids = other.samples
    if table.samples is not None or ids is None or table.lazy or min(len(ids), table.shape[0]) < 10:
        return
    for at in range(min(table.shape[1] - 1, 2)):
        column = pd.Index(table.values[:, at])
        if (
            column.is_unique
            and as_text(column).isin(as_text(ids)).mean() > 0.9
            and column.max() > len(ids)
        ):
            raise DataError(
                f"Column {at + 1} of {table.name} holds ids of {other.name}, but was read as data. "
                f"Head it IID (and a column of families before it FID), or name it with "
                f"{option('ids', 'NAME')}."
            )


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


def _count_from_other_starts(*tables: Rows) -> bool:
    """pandas numbers rows from 0 and R from 1: matching those would shift every sample."""
    labels = [rows.labels for rows in tables if rows.labels is not None]
    unnamed = any(each.name is None for each in labels)
    unnamed = unnamed and not any(map(are_people, labels))
    return tables[0].count == tables[1].count and unnamed and all(map(are_row_numbers, labels))


def _match_strangers(X: Rows, other: Rows) -> Match:
    """With no label in common, rows pair by position only if one side merely numbers them."""
    assert X.labels is not None and other.labels is not None
    for rows, labels, rest in ((X, X.labels, other.labels), (other, other.labels, X.labels)):
        subset = labels.name is None and labels.dtype.kind == "i"
        labels = _as_given(labels)
        counted = (are_row_numbers(labels) and not are_people(rest)) or (
            subset and not as_text(rest).str.isdigit().any()
        )
        if X.count == other.count and counted:
            note = (
                f"{rows.name} has row numbers in place of sample ids, so the rows of {X.name} and "
                f"{other.name} were paired in the order given."
            )
            return Match(None, (note,))
    ours, theirs = _as_given(X.labels), _as_given(other.labels)
    cause = likeness(ours, theirs)
    if are_people(X.labels) and are_people(other.labels) and ours.isin(theirs).any():
        ours, theirs, cause = X.labels, other.labels, "Their IIDs agree, but not their FIDs."
    way_out = f"Give them the same ids, or drop the ids with {option('ids', False)}"
    if FILE in (X.labels.name, other.labels.name):
        flag = "x" if X.labels.name == FILE else "y"
        way_out = f"Put the ids in the files' names, or pass ids=False (--{flag}-no-ids) for them"
    raise DataError(
        f"{X.name} and {other.name} have no sample in common: the first has "
        f"{listing(ours, X.count, 3)}, the second {listing(theirs, other.count, 3)}. "
        f"{cause + ' ' if cause else ''}{way_out} to pair the rows in order."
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
