"""Code covariates as numbers, in the same way for a fit and for its predictions."""

from __future__ import annotations

import json
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dppflow.core.arrays import Floats
from dppflow.errors import DataError
from dppflow.io.alignment import match_columns
from dppflow.io.labels import as_text, is_default, label_text, listing

CODING_VERSION = 1


@dataclass(frozen=True)
class Covariate:
    """A number, or a category with one indicator for each of its ``levels`` but the first."""

    name: str
    levels: tuple[str, ...] | None = None

    @property
    def names(self) -> tuple[str, ...]:
        if self.levels is None:
            return (self.name,)
        return tuple(f"{self.name}[{level}]" for level in self.levels[1:])


@dataclass(frozen=True)
class CovariateCoding:
    """The covariates of a fit. Those that were ``labelled`` are found by name in new data."""

    covariates: tuple[Covariate, ...]
    labelled: bool

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the coded columns."""
        return tuple(name for covariate in self.covariates for name in covariate.names)

    @classmethod
    def learn(cls, frame: pd.DataFrame, name: str) -> CovariateCoding:
        labelled = not is_default(frame.columns)
        labels = as_text(frame.columns) if labelled else [f"covariate{j}" for j in frame.columns]
        covariates = (
            Covariate(label, _levels(column, f"Column {label!r} of {name}"))
            for label, (_, column) in zip(labels, frame.items(), strict=True)
        )
        return cls(tuple(covariates), labelled)

    def apply(self, frame: pd.DataFrame, name: str) -> Floats:
        """The coded columns, with no intercept."""
        wanted = pd.Index([covariate.name for covariate in self.covariates])
        if self.labelled and not is_default(frame.columns):
            frame = frame.iloc[:, match_columns(frame.columns, wanted, name, "covariates")]
        elif frame.shape[1] != len(wanted):
            raise DataError(
                f"{name} has {frame.shape[1]} columns, but the model was fitted with "
                f"{len(wanted)}: {listing(wanted)}. Pass those."
            )
        parts = [
            _code(column, covariate, f"Column {covariate.name!r} of {name}")
            for covariate, (_, column) in zip(self.covariates, frame.items(), strict=True)
        ]
        return np.column_stack(parts)

    def to_json(self) -> str:
        covariates = [{"name": each.name, "levels": each.levels} for each in self.covariates]
        return json.dumps(
            {"version": CODING_VERSION, "labelled": self.labelled, "covariates": covariates}
        )

    @classmethod
    def from_json(cls, text: str) -> CovariateCoding:
        try:
            stored = json.loads(text)
            version, labelled = stored["version"], bool(stored["labelled"])
            covariates = tuple(
                Covariate(
                    str(each["name"]),
                    None if each["levels"] is None else tuple(map(str, each["levels"])),
                )
                for each in stored["covariates"]
            )
        except (KeyError, TypeError, ValueError) as error:
            raise DataError("The model's record of its covariates is damaged. Refit.") from error
        if version != CODING_VERSION:
            raise DataError("The model's covariates were coded by a newer dppflow. Upgrade it.")
        return cls(covariates, labelled)


def check_complete(column: pd.Series, what: str) -> None:
    gaps = column.index[column.isna().to_numpy()]
    if len(gaps):
        raise DataError(
            f"{what} has no value in the rows {listing(gaps, len(gaps))}. Fill these gaps, or "
            "leave those samples out."
        )


def _levels(column: pd.Series, what: str) -> tuple[str, ...] | None:
    check_complete(column, what)
    if column.dtype.kind in "cmM":
        raise DataError(f"{what} holds {column.dtype} values. Convert them to numbers or text.")
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = list(as_text(column.cat.remove_unused_categories().cat.categories))
    elif column.infer_objects().dtype.kind in "biuf":
        return None
    else:
        text = as_text(column.to_numpy())
        words = text[pd.isna(pd.to_numeric(text, errors="coerce"))]
        levels = sorted(set(text))
        if not len(words) and not text.str.match(r"0\d").any():
            return None
        if 0 < len(words) < len(text) / 2 and len(levels) > max(len(text) / 4, 6):
            raise DataError(
                f"{what} holds numbers, but also {listing(words.unique())}. Correct those, or "
                "make it a categorical column if it is one."
            )
    if len(levels) == len(column) > 2:
        raise DataError(
            f"{what} has another category for every sample, which would leave nothing to fit. "
            "If it holds ids, make it the index or the first column; otherwise drop it."
        )
    return tuple(levels)


def _code(column: pd.Series, covariate: Covariate, what: str) -> Floats:
    check_complete(column, what)
    if covariate.levels is None:
        values = pd.to_numeric(column.astype(object), errors="coerce").to_numpy(dtype=np.float64)
        bad = np.flatnonzero(~np.isfinite(values))
        if len(bad):
            raise DataError(
                f"{what} has {label_text(column.iloc[bad[0]])!r} in row "
                f"{listing(column.index[bad[:1]])}, where a finite number is needed. Correct it."
            )
        return values[:, None]
    text = as_text(column.to_numpy())
    codes = pd.Index(covariate.levels).get_indexer(text)
    if (codes < 0).any():
        raise DataError(
            f"{what} has the categories {listing(text[codes < 0].unique())}, which the fit never "
            f"saw. It knows {listing(covariate.levels, shown=10)}. Use those, or fit again."
        )
    return (codes[:, None] == np.arange(1, len(covariate.levels))).astype(np.float64)
