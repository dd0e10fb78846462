"""X, Y, covariates and groups, read and brought into one order of samples."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dppflow.core.arrays import Floats, Indices
from dppflow.errors import DataError
from dppflow.io.covariates import CovariateCoding, check_complete, covariate_code_notes
from dppflow.io.factors import read_with_factors
from dppflow.io.frames import read_frame
from dppflow.io.labels import as_text, is_default, listing
from dppflow.io.lazy import some_blocks
from dppflow.io.matching.alignment import (
    Match,
    Rows,
    check_first_columns,
    check_hidden_ids,
    match_samples,
    with_bare_people,
)
from dppflow.io.matching.orientation import orient_pair, overlap
from dppflow.io.missing import code_notes
from dppflow.io.reading import read
from dppflow.io.samples import are_people, only_count, people_in, shown
from dppflow.io.table import Levels, Table


@dataclass(frozen=True)
class Problem:
    """Everything that a fit reads, with row i of each part belonging to the same sample."""

    X: Table
    Y: Table
    covariates: Floats  # samples × coded columns, of which there may be none
    coding: CovariateCoding | None = None
    groups: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    interaction: int | None = None  # which of the coding's covariates effects may depend on
    given: tuple[int, Indices] | None = None  # X's first number of rows, and those that are kept

    @property
    def contexts(self) -> Floats | None:
        """The coded columns of the interaction."""
        if self.coding is None or self.interaction is None:
            return None
        return self.covariates[:, self.coding.columns_of(self.interaction)]

    def take(self, rows: Any) -> Problem:
        """Select samples, by positions or by a mask."""
        rows = np.arange(self.X.shape[0])[rows]
        count, kept = self.given or (self.X.shape[0], np.arange(self.X.shape[0]))
        return replace(
            self,
            X=self.X.take(rows),
            Y=self.Y.take(rows),
            covariates=self.covariates[rows],
            groups=None if self.groups is None else self.groups[rows],
            given=(count, kept[rows]),
        )


def read_problem(
    X: Any,
    Y: Any,
    *,
    covariates: Any = None,
    groups: Any = None,
    join: str = "exact",
    interaction: Any = None,
) -> Problem:
    """Read the inputs of a fit. Samples keep X's order, and are matched by label if possible.

    ``interaction`` names one of the covariates, or else becomes the last of them.
    """
    if join not in ("exact", "inner"):
        raise DataError(f"join is {join!r}. Use 'exact' or 'inner'.")
    if Y is None:
        raise DataError("A fit requires y to be passed, but the target y is None.")
    X, Y = read_predictors(X), read(Y, name="Y").upright()
    X, Y = orient_pair(with_bare_people(X, Y), with_bare_people(Y, X))
    _check_observed(Y)
    check_first_columns(X, Y)
    check_hidden_ids(X, Y)
    check_hidden_ids(Y, X)
    match = match_samples(Rows.of(X), Rows.of(Y), join=join)
    reference = Rows.of(X)
    if X.samples is None and Y.samples is not None:
        reference = Rows.of(Y)
    sides = {
        name: _read_side(source, name, reference, join)
        for name, source in (("covariates", covariates), ("groups", groups))
        if source is not None
    }
    known = as_text(sides["covariates"][0].columns) if "covariates" in sides else pd.Index([])
    if interaction is not None and not (isinstance(interaction, str) and interaction in known):
        _check_file(interaction, known)
        sides["interaction"] = _read_side(interaction, "interaction", reference, join)
    matches = [match, *(found for _, found in sides.values())]
    notes = (*X.notes, *Y.notes, *(note for each in matches for note in each.notes))
    notes += (*missing_code_notes(X), *missing_code_notes(Y))
    notes += tuple(note for frame, _ in sides.values() for note in frame.attrs["notes"])
    rows = _shared_rows(matches, X.shape[0])
    given = None if rows is None else (X.shape[0], rows)
    if rows is not None:
        X, Y = X.take(rows), Y.take(_positions(match, rows))
    if X.sexes is None and Y.sexes is not None:
        X = replace(X, sexes=Y.sexes)
    frames = {
        name: frame if rows is None else frame.iloc[_positions(found, rows)]
        for name, (frame, found) in sides.items()
    }
    coded, coding, at = np.empty((X.shape[0], 0)), None, None
    if "interaction" in frames:
        frames["covariates"], at = _with_interaction(
            frames.get("covariates"), frames["interaction"]
        )
    elif interaction is not None:
        at = list(known).index(interaction)
    if "covariates" in frames and frames["covariates"].shape[1]:
        frame = frames["covariates"]
        coding = CovariateCoding.learn(frame, frame.attrs["name"])
        coded = coding.apply(frame, frame.attrs["name"])
        notes += (*coding.notes(frame, frame.attrs["name"]), *covariate_code_notes(frame))
    return Problem(X, Y, coded, coding, _groups(frames.get("groups")), notes, at, given)


def _check_file(interaction: Any, known: pd.Index) -> None:
    if isinstance(interaction, str) and "." not in interaction and "/" not in interaction:
        covariates = (
            f"The covariates are {listing(known, shown=20)}" if len(known) else "There are none"
        )
        raise DataError(
            f"The interaction {interaction!r} is neither a file nor a covariate. {covariates}."
        )


def _with_interaction(frame: pd.DataFrame | None, own: pd.DataFrame) -> tuple[pd.DataFrame, int]:
    """The covariates with the interaction among them, and its place."""
    if own.shape[1] != 1:
        raise DataError(
            f"{own.attrs['name']} has the columns {listing(own.columns)}. Give one, or give them "
            "as covariates and name one as the interaction."
        )
    if frame is None:
        return own, 0
    name, values = (
        "interaction" if is_default(own.columns) else own.columns[0],
        own.iloc[:, 0].array,
    )
    for at, (_, column) in enumerate(frame.items()):
        if list(column) == list(values):
            return frame, at
    if name in frame.columns:
        raise DataError(
            f"The interaction and a covariate are both called {name!r}, but differ. Rename one."
        )
    both = frame.copy()
    both[name] = values
    if is_default(frame.columns):
        both.columns = pd.RangeIndex(both.shape[1])
    return both, frame.shape[1]


def read_new_covariates(
    X: Table, covariates: Any, coding: CovariateCoding | None
) -> tuple[Floats, tuple[str, ...]]:
    """The coded covariates of the samples of a prediction, and what to warn of."""
    if coding is None:
        if covariates is not None and read_frame(covariates).shape[1]:
            raise DataError("The model was fitted without covariates. Leave them out, or refit.")
        return np.empty((X.shape[0], 0)), ()
    if covariates is None:
        names = listing(covariate.name for covariate in coding.covariates)
        raise DataError(
            f"The model was fitted with the covariates {names}. Pass them for the new samples "
            "with covariates= (--covariates)."
        )
    known = [covariate.name for covariate in coding.covariates]
    frame, match = _read_side(covariates, "covariates", Rows.of(X), None, known)
    if match.positions is not None:
        frame = frame.iloc[match.positions]
    notes = [*match.notes, *covariate_code_notes(frame)]
    return coding.apply(frame, frame.attrs["name"], notes), tuple(notes)


def read_predictors(X: Any, levels: Levels = ()) -> Table:
    table = read_with_factors(X, "X", levels).upright()
    if table.one_dimensional:
        raise DataError(
            f"{table.name} has one dimension, and could be one predictor or one sample. Reshape "
            "your data with X.reshape(-1, 1) for the first, or X.reshape(1, -1) for the second."
        )
    return table


def missing_code_notes(table: Table) -> tuple[str, ...]:
    """Warn of likely codes for missing values. Of large lazy data, three blocks are searched."""
    blocks = () if table.codes_known else some_blocks(table.values)
    notes = (note for block in blocks for note in code_notes(block, table.missing, table.name))
    return tuple(dict.fromkeys(notes))


def _check_observed(Y: Table) -> None:
    if not Y.lazy and np.isnan(Y.values[0, 0]) and np.isnan(np.fmax.reduce(Y.values, axis=None)):
        raise DataError(
            f"{Y.name} holds only missing values (NaN). Check that it is the right table."
        )


def _read_side(
    source: Any, name: str, X: Rows, join: str | None, known: Sequence[str] = ()
) -> tuple[pd.DataFrame, Match]:
    """Read covariates or groups, and find X's samples in them. ``known`` columns are data."""
    frame = read_frame(source, name=name)
    if frame.index.name in known and frame.index.name not in frame.columns:
        frame = frame.reset_index()  # in a few rows, a category looks like ids
    if X.labels is not None and frame.shape[1] > 2 and only_count(frame.columns):
        people = people_in(frame.iloc[:, 0], frame.iloc[:, 1], X.labels)
        if people is not None:
            frame = frame.iloc[:, 2:].set_axis(people)
            frame.columns = pd.RangeIndex(frame.shape[1])
    if X.labels is not None and frame.shape[1] and not is_default(frame.columns):
        in_rows = 0 if is_default(frame.index) else overlap(frame.index, X.labels)
        if frame.shape[1] > 1 and in_rows < 0.5 < overlap(frame.columns, X.labels):
            frame = read_frame(frame, samples_in="columns")
    numbered = is_default(frame.index)
    from_pandas = isinstance(source, pd.DataFrame | pd.Series)
    labels = None if numbered else frame.index
    rows = Rows(frame.attrs["name"], len(frame), labels, numbered and from_pandas)
    if numbered and X.labels is not None and frame.shape[1] > 1:
        front = frame.iloc[:, :3].apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float)
        ids = shown(X.labels) if are_people(X.labels) else X.labels
        check_hidden_ids(Table(front, rows.name), Table(None, X.name, ids))
    match = match_samples(X, rows, join=join, lookup=True)
    if numbered and X.labels is not None:
        frame = frame.set_axis(X.labels)
    return frame, match


def _shared_rows(matches: list[Match], count: int) -> Indices | None:
    """The rows of X that every table has, or None if all pair up as they are."""
    moved = [match.positions for match in matches if match.positions is not None]
    if not moved:
        return None
    rows = np.flatnonzero(np.min(moved, axis=0) >= 0)
    if not len(rows):
        raise DataError(f"None of X's {count:,} samples is in all of the other tables.")
    return rows


def _positions(match: Match, rows: Indices) -> Indices:
    return rows if match.positions is None else match.positions[rows]


def _groups(frame: pd.DataFrame | None) -> np.ndarray | None:
    if frame is None:
        return None
    name = frame.attrs["name"]
    if frame.shape[1] != 1:
        raise DataError(
            f"{name} has the columns {listing(frame.columns)}. Give one column of groups, with "
            "or without sample ids before it."
        )
    column = frame.iloc[:, 0]
    check_complete(column, name)
    groups = np.asarray(column)
    return groups.astype(str) if groups.dtype == object else groups
