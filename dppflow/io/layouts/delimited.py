"""Delimited text: CSV, TSV and their relatives, compressed or not."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import chain

import pandas as pd

from dppflow.errors import DataError
from dppflow.io.formats.foreign import kind_of_text, refusal
from dppflow.io.layouts import rqtl
from dppflow.io.layouts.data_frames import from_pandas
from dppflow.io.layouts.letters import WIDE, are_letters
from dppflow.io.layouts.text.body import Body
from dppflow.io.layouts.text.dialect import (
    Dialect,
    Record,
    find_dialect,
    marked_missing,
    plain_rows,
    records,
)
from dppflow.io.layouts.text.layout import find_layout, take_head
from dppflow.io.options import Options
from dppflow.io.table import Cube
from dppflow.io.text.decoding import open_lines

_GCT = re.compile(r"#1\.[23]\W*")


@dataclass(frozen=True)
class Text:
    """Rows of text, of which the ``head`` has been looked at and the ``rest`` is still to come."""

    head: list[Record]
    rest: Iterator[Record]
    dialect: Dialect
    name: str
    options: Options

    def cube(self) -> Cube:
        if self.head and _GCT.fullmatch(self.head[0].text):
            return self._gct()
        if rqtl.is_cross(self._top()):
            return rqtl.read_cross(self._rows(chain(self.head, self.rest)), self.name, self.options)
        if self._holds_letters():
            frame = self.frame()
            cube = from_pandas(frame, self.name, Options(missing=self.options.missing))
            return replace(cube, numbered=False, notes=(*frame.attrs["notes"], *cube.notes))
        return self._body(self.head, mixed=False).cube()

    def frame(self) -> pd.DataFrame:
        if rqtl.is_cross(self._top()):
            return rqtl.cross_frame(
                self._rows(chain(self.head, self.rest)), self.name, self.options
            )
        return self._body(self.head, mixed=True).frame()

    def _body(self, head: list[Record], *, mixed: bool, declared: int = 0) -> Body:
        layout = find_layout(head, self.dialect, self.name, self.options, mixed, declared)
        return Body(chain(head, self.rest), layout, self.name, self.options)

    def _rows(self, some: Iterator[Record]) -> list[list[str]]:
        return plain_rows(some, self.dialect)

    def _top(self) -> list[list[str]]:
        """The first rows, if a cell is empty where a cross has one."""
        top = self._rows(iter(self.head[:8]))[:3]
        return self._rows(iter(self.head)) if any("" in row[:2] for row in top) else []

    def _holds_letters(self) -> bool:
        """Ids and annotations come first, so look at the later cells of the later rows."""
        rows = self._rows(
            iter(self.head[-min(max(len(self.head) - 1, 1), 30) :][:: 1 + len(self.head) // 100])
        )
        width = len(rows[-1]) if rows else 0
        first = max(min(width // 2, width - 2), width - 200, 1)
        cells = {cell for row in rows[len(rows) // 3 :] for cell in row[first:width]}
        return width > 2 and are_letters(cells, wide=width > WIDE)

    def _gct(self) -> Cube:
        """Line 2 counts the rows and columns, and in version 1.3 the annotations of each."""
        sizes = [
            int(each) for each in re.findall(r"\d+", self.head[1].text if self.head[1:] else "")
        ]
        if len(sizes) not in (2, 4):
            raise DataError(f"Line 2 of {self.name} must give the size of the GCT file's table.")
        n_rows, n_columns, extra_columns, extra_rows = (*sizes, 1, 0)[:4]
        head = self.head[2:]
        while len(head) < extra_rows + 3 and (more := next(self.rest, None)):
            head.append(more)
        del head[1 : 1 + extra_rows]
        cube = self._body(head, mixed=False, declared=1 + extra_columns).cube()
        if cube.values.shape != (n_rows, n_columns):
            note = (
                f"{self.name} declares {n_rows:,} rows and {n_columns:,} samples, but has "
                f"{cube.values.shape[0]:,} and {cube.values.shape[1]:,}. Check that it is complete."
            )
            cube = replace(cube, notes=(*cube.notes, note))
        return replace(cube, sample_axis=1, of_genes=True)


def read_text(location: str, name: str, options: Options) -> Cube:
    notes: list[str] = []
    with _open(location, name, options, notes, mixed=False) as text:
        if kind := kind_of_text([each.text for each in text.head[:5]]):
            raise refusal(kind, location, name)
        cube = text.cube()
    return replace(cube, notes=(*notes, *cube.notes))


def text_frame(location: str, name: str, options: Options) -> pd.DataFrame:
    notes: list[str] = []
    with _open(location, name, options, notes, mixed=True) as text:
        frame = text.frame()
    frame.attrs["notes"] = (*frame.attrs.get("notes", ()), *notes)
    return frame


@contextmanager
def _open(
    location: str, name: str, options: Options, notes: list[str], *, mixed: bool
) -> Iterator[Text]:
    with open_lines(location, name, options.encoding, notes) as lines:
        rest = records(lines, name, options.skip or 0)
        head, sep = take_head(rest), options.sep
        if head and (declared := re.fullmatch(r'"?sep=([^"])"?\W*', head[0].text)):  # for Excel
            head, sep = head[1:], sep or declared[1]
        blanks_in_cells = mixed and bool(re.search(r"\.[ct]sv(\.\w+)?$", location.lower()))
        dialect = find_dialect(head, sep, blanks_in_cells=blanks_in_cells)
        head, rest = (
            list(marked_missing(head, dialect, options)),
            marked_missing(rest, dialect, options),
        )
        yield Text(head, rest, dialect, name, options)
