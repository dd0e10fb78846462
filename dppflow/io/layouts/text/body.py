"""Read the rows of a table whose layout is known."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain

import numpy as np
import pandas as pd

from dppflow.core.arrays import Floats
from dppflow.errors import DataError
from dppflow.io.labels import names_samples
from dppflow.io.layouts.text.dialect import Dialect, Record
from dppflow.io.layouts.text.layout import Layout
from dppflow.io.layouts.text.numbers import find_decimal, is_word, parse_plain, to_number
from dppflow.io.layouts.text.rows import DataRows
from dppflow.io.missing import LIKELY_WORDS, WORDS
from dppflow.io.options import Options, option
from dppflow.io.samples import has_pedigree, people_of, shown
from dppflow.io.sex import PLINK, sexes_of
from dppflow.io.sites import from_counted_names
from dppflow.io.spool import Spool
from dppflow.io.table import Cube
from dppflow.io.text.cells import as_label

_BATCH_CHARACTERS = 2**20
_CATEGORIES = "Categories belong among the covariates."
_COORDINATES = ("position", "mb", "start", "end")
_THOUSANDS = re.compile(r"\d{1,3},\d{3}")  # as genome browsers write a position


def _batches(records: Iterable[Record]) -> Iterator[list[Record]]:
    batch, size = [], 0
    for record in records:
        batch.append(record)
        size += len(record.text) + 50
        if size > _BATCH_CHARACTERS:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


class Body:
    """The rows below a header, read once as numbers or as a frame."""

    def __init__(
        self, records: Iterable[Record], layout: Layout, name: str, options: Options
    ) -> None:
        self.layout, self.name, self.options = layout, name, options
        self.rows = DataRows(records, layout, name)
        self.decimal = options.decimal
        self.ids: list[str] = []
        self.aside: dict[int, list[str]] = {at: [] for at in layout.roles.ignored}
        self.n_columns = layout.width - len(layout.set_aside)
        self.columns = None
        if layout.headings is not None:
            self.columns = pd.Index(layout.data_in(layout.headings))

    def cube(self) -> Cube:
        """Every cell as a number."""
        if not self.n_columns:
            raise DataError(f"{self.name} has ids but no values. Check {option('sep')}.")
        spool = Spool(self.n_columns, self.name, self.options.scratch)
        sums = np.zeros(self.n_columns)
        for batch in _batches(self.rows):
            rows = self._numbers(batch)
            spool.append(rows)
            with np.errstate(over="ignore", invalid="ignore"):
                sums += np.add.reduce(rows, where=rows == rows)
        count = len(self.ids)
        for record in self.rows.footer:
            if self.rows.is_summary(record.text) and not self._sums_up(record, sums, count):
                spool.append(self._numbers([record]))
            else:
                self.rows.leave_out(record)
        values, missing = spool.finish()
        layout, index = self.layout, self._index()
        cube = Cube(
            values,
            (index, self.columns),
            missing=missing,
            notes=(*layout.notes, *self.rows.notes),
            may_start_with_ids=layout.ids is None and self.options.ids is None,
        )
        if (found := layout.roles.annotations) is not None and layout.headings is not None:
            if found.located:
                self._respell([found.fields[key] for key in _COORDINATES if key in found.fields])
            return found.described(cube, layout.headings, self.aside.__getitem__, self.name)
        if not isinstance(index, pd.MultiIndex):
            return cube
        counted = self.columns is not None and has_pedigree(layout.headings or ())
        sites = from_counted_names(self.columns) if counted else None
        labels = (shown(index, "IID"), self.columns)
        sexes = sexes_of(self._aside("SEX"), PLINK)
        return replace(cube, labels=labels, sample_axis=0, people=index, sites=sites, sexes=sexes)

    def frame(self) -> pd.DataFrame:
        """Columns of numbers as numbers, and the others as text."""
        rows = [self._cells(record) for record in self.rows]
        for record in self.rows.footer:
            self.rows.leave_out(record)
        if self.layout.ids is not None:
            self.ids = [as_label(row[self.layout.ids]) for row in rows]
        self.aside = {at: [row[at] for row in rows] for at in self.aside}
        columns = list(zip(*map(self.layout.data_in, rows), strict=True))
        self._settle_decimal(chain.from_iterable(columns))
        frame = pd.DataFrame(
            {at: self._typed(cells) for at, cells in enumerate(columns)}, index=self._index()
        )
        frame.columns = pd.RangeIndex(len(columns)) if self.columns is None else self.columns
        frame.attrs["notes"] = (*self.layout.notes, *self.rows.notes)
        return frame

    def _respell(self, columns: list[int]) -> None:
        """Write positions plainly: with a decimal comma, ``4.000`` is 4000."""
        numeric = [cells for at, cells in self.aside.items() if at not in self.layout.texts]
        self._settle_decimal(
            cell for cells in numeric for cell in cells[:1000] if not _THOUSANDS.fullmatch(cell)
        )
        for cells in (self.aside.get(at, []) for at in columns):
            for row, cell in enumerate(cells):
                if not cell.isdigit() and (number := to_number(cell, self.decimal or ".")):
                    cells[row] = str(number)

    def _typed(self, cells: tuple[str, ...]) -> np.ndarray:
        numbers = [to_number(cell, self.decimal or ".") for cell in cells]
        codes = any(re.fullmatch(r"0\d+", cell) for cell in cells)  # as batches 01 and 02 are
        if None not in numbers and (not codes or any(each % 1 > 0 for each in numbers if each)):
            return np.array(numbers, dtype=np.float64)
        missing = WORDS - {"None", "null"}  # among words, these are words
        return np.array(
            [None if cell in missing else as_label(cell) for cell in cells], dtype=object
        )

    def _index(self) -> pd.Index | None:
        layout = self.layout
        if layout.ids is None:
            return None
        sids = self._aside("SID")
        if layout.roles.family is not None:
            return people_of(list(map(as_label, self.aside[layout.roles.family])), self.ids, sids)
        if sids is not None and len(set(self.ids)) < len(self.ids):
            return people_of(["0"] * len(sids), self.ids, sids)
        heading = layout.headings[layout.ids] if layout.headings else None
        return pd.Index(self.ids, name=heading or None)

    def _aside(self, heading: str) -> list[str] | None:
        headings = self.layout.headings or ()
        return next(
            (self.aside[at] for at in self.aside if headings[at : at + 1] == [heading]), None
        )

    def _sums_up(self, record: Record, sums: Floats, count: int) -> bool:
        """Whether a row that is called a total or a mean is one, rather than a sample."""
        if len(self.layout.dialect.split(record.text)) < self.layout.width:
            return True
        row = np.array(self._spelled_out(record), dtype=np.float64)
        with np.errstate(over="ignore", invalid="ignore"):
            agree = np.isclose(row, [sums, sums / count], rtol=0.01).any(axis=0)
        return bool(2 * agree.sum() >= (~np.isnan(row)).sum())

    def _cells(self, record: Record) -> list[str]:
        layout = self.layout
        cells = layout.dialect.split(record.text)
        if len(cells) < layout.width and layout.dialect.runs:
            single = Dialect(" ").split(record.text)
            cells = single if len(single) == layout.width else cells
        while len(cells) in layout.empty:
            cells.append("")
        if len(cells) < layout.width or any(cells[layout.width :]):
            raise DataError(
                f"Line {record.line:,} of {self.name} has {len(cells):,} fields where the table "
                f"has {layout.width:,}. Complete it, put quotes round a name that holds the "
                f"separator, or give the separator with {option('sep')}."
            )
        for position in layout.empty:
            if cells[position]:
                raise DataError(
                    f"Line {record.line:,} of {self.name} has {cells[position][:60]!r} in field "
                    f"{position + 1}, which has no name and is empty above. Name or clear it."
                )
        return cells

    def _divide(self, record: Record) -> tuple[str | None, str]:
        """A row's id, and the text of its values."""
        layout = self.layout
        if not layout.set_aside:
            return None, record.text
        if layout.set_aside == [layout.ids] == [0]:
            parts = layout.dialect.split_first(record.text)
            if parts is not None:
                return parts
        cells, values = self._split_front(record.text)
        if not values:
            cells = self._cells(record)
            values = layout.dialect.sep.join(cell or "NA" for cell in layout.data_in(cells))
        for at, kept in self.aside.items():
            kept.append(cells[at])
        return None if layout.ids is None else cells[layout.ids], values

    def _split_front(self, text: str) -> tuple[list[str], str]:
        """The cells set aside and the text of the rest, if that needs no closer look."""
        layout, count = self.layout, len(self.layout.set_aside)
        if layout.set_aside[0] != count - 1 or layout.empty or '"' in text:
            return [], ""
        parts = text.split(None if layout.dialect.runs else layout.dialect.sep, count)
        if len(parts) <= count or (layout.dialect.runs and "  " in text):
            return [], ""
        return layout.dialect.split(layout.dialect.sep.join(parts[:-1])), parts[-1]

    def _numbers(self, batch: list[Record]) -> Floats:
        ids, lines = zip(*map(self._divide, batch), strict=True)
        if self.layout.ids is not None:
            self.ids.extend(map(as_label, ids))
        sep = self.layout.dialect.sep
        marks = "." if sep == "," else ".,"
        if self.decimal is None and any(mark in line for line in lines for mark in marks):
            self._settle_decimal(self._values_in(batch))
        values = parse_plain(list(lines), sep, self.decimal, self.n_columns)
        if values is not None and not np.isinf(values).any():
            return values
        self._settle_decimal(self._values_in(batch))
        return np.array([self._spelled_out(record) for record in batch], dtype=np.float64)

    def _values_in(self, batch: list[Record]) -> Iterator[str]:
        return chain.from_iterable(self.layout.data_in(self._cells(record)) for record in batch)

    def _settle_decimal(self, cells: Iterable[str]) -> None:
        if self.decimal is None:
            usual = self.layout.dialect.sep != ";"
            self.decimal = find_decimal(cells, self.name, point_is_usual=usual)

    def _spelled_out(self, record: Record) -> list[float | None]:
        """Parse a row cell by cell, and name the first that is no finite number."""
        row = self._cells(record)
        cells = self.layout.data_in(row)
        known = {cell: to_number(cell, self.decimal or ".") for cell in dict.fromkeys(cells)}
        for cell, value in known.items():
            if value is None or abs(value) == np.inf:
                raise self._refusal(record, row, cell, cells.index(cell), value is not None)
        return [known[cell] for cell in cells]

    def _refusal(
        self, record: Record, row: list[str], cell: str, column: int, infinite: bool
    ) -> DataError:
        heading = column + 1 if self.columns is None else self.columns[column]
        place = f"line {record.line:,}, column {heading!r}"
        if self.layout.ids is not None:
            place = f"row {as_label(row[self.layout.ids])!r}, column {heading!r}"
            place += f" (line {record.line:,})"
        if infinite:
            return DataError(
                f"{self.name} has an infinite value at {place}. Replace it with a number, or with "
                "NA to treat it as missing."
            )
        advice = self._advice(record, row, cell, column, heading)
        return DataError(f"{self.name} has the non-numeric value {cell!r:.60} at {place}. {advice}")

    def _advice(
        self, record: Record, row: list[str], cell: str, column: int, heading: object
    ) -> str:
        """The way out depends on whether the cell, its column or its row is what is no number."""
        layout, cells = self.layout, self.layout.data_in(row)
        position = [at for at in range(layout.width) if at not in layout.set_aside][column]
        if not is_word(cell):
            return f"The decimal mark was taken to be {self.decimal!r}: see {option('decimal')}."
        if layout.width == 1 and re.search(r"\d\D+\d", cell):
            return f"If the line holds several values, give the separator with {option('sep')}."
        if layout.ids is None and (column == 0 or names_samples(heading)):
            other = _CATEGORIES if position in layout.texts else _name_it(cell)
            return f"If the column holds ids, pass {option('ids', not column or heading)}. {other}"
        if self.columns is None and record.line == layout.first_line:
            return f"If the row holds names, pass {option('header', True)}."
        words = {each for each in cells[:1000] if is_word(each)}
        if len(words) > 1 and 2 * sum(each in words for each in cells[:1000]) > len(cells[:1000]):
            return (
                "Most of that row is text, so this is not a layout that dppflow knows. It needs "
                f"ids, one header and numbers; {option('skip')} passes over lines above them."
            )
        if 2 * sum(map(is_word, cells[:1000])) > len(cells[:1000]) > 2 and cell not in LIKELY_WORDS:
            return f"The whole row is text: remove it if it describes the columns. {_CATEGORIES}"
        if position in layout.texts and cell.lower() not in LIKELY_WORDS:
            return f"The whole column is text: remove it if it describes the rows. {_CATEGORIES}"
        return _name_it(cell)


def _name_it(cell: str) -> str:
    return f"If it marks a missing value, pass {option('missing', cell[:60])}."
