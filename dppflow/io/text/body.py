"""Read the rows of a table whose layout is known."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np
import pandas as pd

from dppflow.core.arrays import Floats
from dppflow.errors import DataError
from dppflow.io.labels import names_samples
from dppflow.io.options import Options, option
from dppflow.io.sites import from_fields, site_field
from dppflow.io.spool import Spool
from dppflow.io.table import Cube
from dppflow.io.text.cells import GAPS
from dppflow.io.text.dialect import Dialect, Record
from dppflow.io.text.layout import Layout, as_label
from dppflow.io.text.numbers import find_decimal, is_word, parse_plain, to_number
from dppflow.io.text.rows import DataRows

_BATCH_CHARACTERS = 2**20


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
        fields = {site_field(layout.headings[at]): at for at in layout.ignored if layout.headings}
        self.places = {field: at for field, at in fields.items() if field}
        self.annotations: dict[str, list[str]] = {field: [] for field in self.places}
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
        sites = from_fields(self.annotations, zero_based=self.places.get("start") == 1)
        return Cube(
            values,
            (self._index(), self.columns),
            missing=missing,
            sample_axis=None if sites is None else 1,
            sites=sites,
            notes=(*self.layout.notes, *self.rows.notes),
            may_start_with_ids=self.layout.ids is None and self.options.ids is None,
        )

    def frame(self) -> pd.DataFrame:
        """Columns of numbers as numbers, and the others as text."""
        rows = [self._cells(record) for record in self.rows]
        for record in self.rows.footer:
            self.rows.leave_out(record)
        if self.layout.ids is not None:
            self.ids = [as_label(row[self.layout.ids]) for row in rows]
        columns = list(zip(*map(self.layout.data_in, rows), strict=True))
        self._settle_decimal(chain.from_iterable(columns))
        frame = pd.DataFrame(
            {at: self._typed(cells) for at, cells in enumerate(columns)}, index=self._index()
        )
        frame.columns = pd.RangeIndex(len(columns)) if self.columns is None else self.columns
        frame.attrs["notes"] = (*self.layout.notes, *self.rows.notes)
        return frame

    def _typed(self, cells: tuple[str, ...]) -> np.ndarray:
        numbers = [to_number(cell, self.decimal or ".") for cell in cells]
        if None not in numbers and not any(re.fullmatch(r"0\d+", cell) for cell in cells):
            return np.array(numbers, dtype=np.float64)
        gaps = GAPS - {"None", "null"}  # among words, these are words
        return np.array([None if cell in gaps else as_label(cell) for cell in cells], dtype=object)

    def _index(self) -> pd.Index | None:
        layout = self.layout
        if layout.ids is None:
            return None
        heading = layout.headings[layout.ids] if layout.headings else None
        return pd.Index(self.ids, name=heading or None)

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
                f"has {layout.width:,}. Correct it (write NA for a gap, and put quotes round a "
                f"name that holds the separator), or give the separator with {option('sep')}."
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
        cells = self._cells(record)
        for field, at in self.places.items():
            self.annotations[field].append(cells[at])
        values = layout.dialect.sep.join(cell or "NA" for cell in layout.data_in(cells))
        return None if layout.ids is None else cells[layout.ids], values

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
        advice = "Write NA for a gap, and code categories as numbers or pass them as covariates."
        if not is_word(cell):
            advice = f"The decimal mark was taken to be {self.decimal!r}: see {option('decimal')}."
        elif self.layout.width == 1:
            advice += f" If the line holds several values, give the separator with {option('sep')}."
        elif self.layout.ids is None and (column == 0 or names_samples(heading)):
            advice += f" If the column holds ids, pass {option('ids', not column or heading)}."
        elif self.columns is None and record.line == self.layout.first_line:
            advice += f" If the row holds names, pass {option('header', True)}."
        return DataError(f"{self.name} has the non-numeric value {cell!r:.60} at {place}. {advice}")
