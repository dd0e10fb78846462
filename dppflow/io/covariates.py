"""Code covariates as numbers, in the same way for a fit and for its predictions."""

from __future__ import annotations

import json
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dppflow.core.arrays import Floats
from dppflow.errors import DataError
from dppflow.io.labels import as_text, is_default, label_text, listing
from dppflow.io.matching.alignment import match_columns
from dppflow.io.missing import LIKELY_WORDS, code_notes
from dppflow.io.options import option

CODING_VERSION = 1
_ISO_DATE = r"\d{4}[-/]\d\d[-/]\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[+-]\d\d:?\d\d)?)?"
_PACKED_DATE = r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])"
_OTHER_DATE = r"\d{1,4}[-/. ](?:\d\d?|[A-Za-z]{3,9})[-/. ]\d{1,4}"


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

    def columns_of(self, covariate: int) -> slice:
        """Where one covariate is among the coded columns."""
        start = sum(len(each.names) for each in self.covariates[:covariate])
        return slice(start, start + len(self.covariates[covariate].names))

    @classmethod
    def learn(cls, frame: pd.DataFrame, name: str) -> CovariateCoding:
        labelled = not is_default(frame.columns)
        labels = as_text(frame.columns) if labelled else [f"covariate{j}" for j in frame.columns]
        covariates = (
            Covariate(label, _levels(column, f"Column {label!r} of {name}"))
            for label, (_, column) in zip(labels, frame.items(), strict=True)
        )
        return cls(tuple(covariates), labelled)

    def apply(self, frame: pd.DataFrame, name: str, notes: list[str] | None = None) -> Floats:
        """The coded columns, with no intercept. ``notes`` is told of categories that are new."""
        wanted = pd.Index([covariate.name for covariate in self.covariates])
        if self.labelled and not is_default(frame.columns):
            frame = frame.iloc[:, match_columns(frame.columns, wanted, name, "covariates")]
        elif frame.shape[1] != len(wanted):
            raise DataError(
                f"{name} has {frame.shape[1]} columns, but the model was fitted with "
                f"{len(wanted)}: {listing(wanted)}. Pass those."
            )
        parts = [
            _code(column, covariate, f"Column {covariate.name!r} of {name}", notes)
            for covariate, (_, column) in zip(self.covariates, frame.items(), strict=True)
        ]
        return np.column_stack(parts)

    def notes(self, frame: pd.DataFrame, name: str) -> tuple[str, ...]:
        """Where the coding of the fit's ``frame`` may not be what was meant."""
        return tuple(
            f"Column {covariate.name!r} of {name} {doubt}"
            for covariate, (_, column) in zip(self.covariates, frame.items(), strict=True)
            for doubt in _doubts(column, covariate.levels)
        )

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
    absent = column.index[column.isna().to_numpy()]
    if len(absent):
        raise DataError(
            f"{what} has no value in the rows {listing(absent, len(absent))}. Fill them in, or "
            "leave those samples out."
        )


def covariate_code_notes(frame: pd.DataFrame) -> tuple[str, ...]:
    """Warn of likely codes for missing values among the columns of numbers."""
    if frame.attrs.get("codes_known"):
        return ()
    return tuple(
        note
        for label, column in frame.items()
        if column.dtype.kind in "iuf"
        for note in code_notes(
            column.to_numpy(dtype=np.float64, na_value=np.nan)[:, None],
            None,
            f"Column {label_text(label)!r} of {frame.attrs['name']}",
        )
    )


def _trimmed(values: pd.Series | pd.Index) -> pd.Index:
    """Levels that differ only in their blanks are one."""
    return pd.Index([" ".join(text.split()) for text in as_text(list(values))], dtype=object)


def _too_many(levels: int, samples: int) -> bool:
    """With under four samples a level, indicators take a quarter of the degrees of freedom."""
    return levels > max(samples / 4, 6)


def _days(column: pd.Series) -> pd.Series | None:
    """Days since 1970, if a column holds dates that can be read in only one way."""
    if column.dtype.kind != "M":
        if column.dtype.kind != "O" or isinstance(column.dtype, pd.CategoricalDtype):
            return None
        text = _trimmed(column)
        if not text.str.fullmatch(_ISO_DATE).all():
            return None
        column = pd.Series(text.str.replace("/", "-"))
    dates = pd.to_datetime(column, format="ISO8601", utc=True, errors="coerce")
    return None if dates.hasnans else (dates - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)


def _doubts(column: pd.Series, levels: tuple[str, ...] | None) -> Iterator[str]:
    if levels is None:
        if column.dtype.kind != "M" and _days(column) is not None:
            yield "holds dates, which were taken as a number of days, and not as batches."
        elif column.dtype.kind in "iuf" and as_text(column).str.fullmatch(_PACKED_DATE).all():
            yield "has numbers that look like dates. If they are, write them as 2020-01-31."
        elif str(column.name).lower() == "sex" and set(column) == {0, 1, 2}:
            yield "has 0, 1 and 2, which were taken as numbers. To PLINK, 0 is an unknown sex."
        return
    found = pd.Index(levels, dtype=object)
    folded = found.str.normalize("NFKC").str.casefold().str.replace(r"[\s_]|\.$", "", regex=True)
    if folded.has_duplicates:
        alike = listing(found[folded.duplicated(keep=False)])
        yield (
            f"has levels that differ only in case or blanks: {alike}. They were kept apart. If "
            "they are the same, spell them alike."
        )
    if len(unknown := found[found.str.lower().isin(LIKELY_WORDS)]):
        yield f"has {listing(unknown)} as a level, though it may mark a missing value."
    if isinstance(column.dtype, pd.CategoricalDtype):
        return
    taken = f"and was taken as {len(levels):,} categories"
    if found.str.fullmatch(r"\d+").all():
        yield f"has numbers with leading zeros, {taken}. If it is a quantity, remove the zeros."
    elif found.str.fullmatch(f"{_ISO_DATE}|{_OTHER_DATE}").all():
        yield f"holds dates, {taken}, as batches are. For a trend, give a number of days."
    elif _too_many(len(levels), len(column)):
        yield f"is text, {taken} among {len(column):,} samples. That leaves less to fit with."


def _levels(column: pd.Series, what: str) -> tuple[str, ...] | None:
    check_complete(column, what)
    if (days := _days(column)) is not None and _too_many(days.nunique(), len(column)):
        return None
    if column.dtype.kind == "M":
        return None
    if column.dtype.kind in "cm":
        raise DataError(f"{what} holds {column.dtype} values. Convert them to numbers or text.")
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = list(_trimmed(column.cat.remove_unused_categories().cat.categories).unique())
    elif column.infer_objects().dtype.kind in "biuf":
        return None
    else:
        text = _trimmed(column)
        words = text[pd.isna(pd.to_numeric(text, errors="coerce"))]
        levels = sorted(set(text))
        if not len(words) and (not text.str.match(r"0\d").any() or text.str.contains(r"\.").any()):
            return None
        varied = _too_many(len(levels), len(text)) or len(levels) == len(text)
        if 0 < len(words) < len(text) / 2 and varied:
            raise DataError(
                f"{what} holds numbers, but also {listing(words.unique())}. Correct those, "
                f"name them with {option('missing')}, or make it a categorical column if it is one."
            )
    if len(levels) == len(column) > 2:
        raise DataError(
            f"{what} has another category for every sample, which would leave nothing to fit. "
            "If it holds ids, make it the index or the first column. Write dates as 2020-01-31, "
            "and numbers without leading zeros."
        )
    return tuple(levels)


def _code(column: pd.Series, covariate: Covariate, what: str, notes: list[str] | None) -> Floats:
    check_complete(column, what)
    if covariate.levels is None:
        numbers = _days(column)
        if numbers is None:
            numbers = pd.to_numeric(column.astype(object), errors="coerce")
        values = numbers.to_numpy(dtype=np.float64)
        bad = np.flatnonzero(~np.isfinite(values))
        if len(bad):
            raise DataError(
                f"{what} has {label_text(column.iloc[bad[0]])!r} in row "
                f"{listing(column.index[bad[:1]])}, where a finite number is needed. Correct it."
            )
        return values[:, None]
    text = as_text(column.to_numpy())
    known = pd.Index(covariate.levels)
    codes = known.get_indexer(text.where(text.isin(known), _trimmed(text)))
    coded = (codes[:, None] == np.arange(1, len(known))).astype(np.float64)
    if (codes < 0).any():
        unseen = (
            f"{what} has the categories {listing(text[codes < 0].unique())}, which the fit never "
            f"saw. It knows {listing(covariate.levels, shown=10)}."
        )
        if notes is None:
            raise DataError(f"{unseen} Use those, or fit again.")
        notes.append(f"{unseen} Their mean effect was used, so expect an offset.")
        coded[codes < 0] = 1 / len(known)
    return coded
