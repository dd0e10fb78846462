"""X, Y, covariates and groups, read and brought into one order of samples."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dppflow.core.arrays import Floats, Indices
from dppflow.errors import DataError
from dppflow.io.alignment import Match, Rows, check_first_columns, match_columns, match_samples
from dppflow.io.covariates import CovariateCoding, check_complete
from dppflow.io.frames import read_frame
from dppflow.io.labels import is_default, listing
from dppflow.io.orientation import orient_new, orient_pair, overlap
from dppflow.io.reading import read
from dppflow.io.table import Table


@dataclass(frozen=True)
class Problem:
    """Everything that a fit reads, with row i of each part belonging to the same sample."""

    X: Table
    Y: Table
    covariates: Floats  # samples × coded columns, of which there may be none
    coding: CovariateCoding | None = None
    groups: np.ndarray | None = None
    notes: tuple[str, ...] = ()

    def take(self, rows: Any) -> Problem:
        """Select samples, by positions or by a mask."""
        rows = np.arange(self.X.shape[0])[rows]
        return replace(
            self,
            X=self.X.take(rows),
            Y=self.Y.take(rows),
            covariates=self.covariates[rows],
            groups=None if self.groups is None else self.groups[rows],
        )


def read_problem(
    X: Any, Y: Any, *, covariates: Any = None, groups: Any = None, join: str = "exact"
) -> Problem:
    """Read the inputs of a fit. Samples keep X's order, and are matched by label if possible."""
    if join not in ("exact", "inner"):
        raise DataError(f"join is {join!r}. Use 'exact' or 'inner'.")
    if Y is None:
        raise DataError("A fit requires y to be passed, but the target y is None.")
    X, Y = orient_pair(_read_predictors(X), read(Y, name="Y"))
    _check_observed(Y)
    check_first_columns(X, Y)
    match = match_samples(Rows.of(X), Rows.of(Y), join=join)
    reference = Rows.of(X)
    if X.samples is None and Y.samples is not None:
        reference = Rows.of(Y)
    sides = {
        name: _read_side(source, name, reference, join)
        for name, source in (("covariates", covariates), ("groups", groups))
        if source is not None
    }
    matches = [match, *(found for _, found in sides.values())]
    notes = (*X.notes, *Y.notes, *(note for each in matches for note in each.notes))
    notes += _missing_code_note(X)
    notes += tuple(note for frame, _ in sides.values() for note in frame.attrs["notes"])
    rows = _shared_rows(matches, X.shape[0])
    if rows is not None:
        X, Y = X.take(rows), Y.take(_positions(match, rows))
    frames = {
        name: frame if rows is None else frame.iloc[_positions(found, rows)]
        for name, (frame, found) in sides.items()
    }
    coded, coding = np.empty((X.shape[0], 0)), None
    if "covariates" in frames and frames["covariates"].shape[1]:
        frame = frames["covariates"]
        coding = CovariateCoding.learn(frame, frame.attrs["name"])
        coded = coding.apply(frame, frame.attrs["name"])
    return Problem(X, Y, coded, coding, _groups(frames.get("groups")), notes)


def read_new(
    X: Any,
    *,
    predictors: pd.Index | None,
    n_predictors: int,
    covariates: Any = None,
    coding: CovariateCoding | None = None,
) -> tuple[Table, Floats]:
    """Read the inputs of a prediction: X with the model's columns, and its coded covariates."""
    X = orient_new(_read_predictors(X), predictors)
    if predictors is not None and X.columns is not None:
        columns = match_columns(X.columns, predictors, X.name, "predictors")
        if not np.array_equal(columns, np.arange(X.shape[1])):
            X = X.take_columns(columns)
    elif X.shape[1] != n_predictors:
        raise DataError(
            f"{X.name} has {X.shape[1]} features, but dppflow is expecting {n_predictors} "
            "features as input. Pass the predictors of the fit in columns, in the same order."
        )
    if coding is None:
        if covariates is not None and read_frame(covariates).shape[1]:
            raise DataError("The model was fitted without covariates. Leave them out, or refit.")
        return X, np.empty((X.shape[0], 0))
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
    return X, coding.apply(frame, frame.attrs["name"])


def _read_predictors(X: Any) -> Table:
    table = read(X, name="X")
    if table.one_dimensional:
        raise DataError(
            f"{table.name} has one dimension, and could be one predictor or one sample. Reshape "
            "your data with X.reshape(-1, 1) for the first, or X.reshape(1, -1) for the second."
        )
    return table


def _missing_code_note(X: Table) -> tuple[str, ...]:
    """PLINK and others write −9 for a missing genotype."""
    if X.lazy or X.missing == -9 or np.fmin.reduce(X.values, axis=None) != -9:
        return ()
    if not (np.isin(X.values, (-9, 0, 1, 2, 3)) | np.isnan(X.values)).all():
        return ()
    return (
        f"{X.name} has genotypes and -9, which is taken as a number. If it marks a gap, write NA.",
    )


def _check_observed(Y: Table) -> None:
    if not Y.lazy and np.isnan(Y.values[0, 0]) and np.isnan(np.fmax.reduce(Y.values, axis=None)):
        raise DataError(f"{Y.name} holds only gaps (NaN). Check that it is the right table.")


def _read_side(
    source: Any, name: str, X: Rows, join: str | None, known: Sequence[str] = ()
) -> tuple[pd.DataFrame, Match]:
    """Read covariates or groups, and find X's samples in them. ``known`` columns are data."""
    frame = read_frame(source, name=name)
    if frame.index.name in known and frame.index.name not in frame.columns:
        frame = frame.reset_index()  # in a few rows, a category looks like ids
    if X.labels is not None and frame.shape[1] and not is_default(frame.columns):
        in_rows = 0 if is_default(frame.index) else overlap(frame.index, X.labels)
        if frame.shape[1] > 1 and in_rows < 0.5 < overlap(frame.columns, X.labels):
            frame = read_frame(frame, samples_in="columns")
    numbered = is_default(frame.index)
    from_pandas = isinstance(source, pd.DataFrame | pd.Series)
    labels = None if numbered else frame.index
    rows = Rows(frame.attrs["name"], len(frame), labels, numbered and from_pandas)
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
