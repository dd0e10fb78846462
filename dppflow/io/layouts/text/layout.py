"""What the first rows of a file say about all of it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from dppflow.errors import DataError
from dppflow.io.labels import EDGE, listing
from dppflow.io.layouts.annotations import find_annotations
from dppflow.io.layouts.text.dialect import COMMENTS, Dialect, Record, usual_width
from dppflow.io.layouts.text.heading import Row, Start, find_start
from dppflow.io.layouts.text.roles import Column, Roles, annotated, find_roles
from dppflow.io.options import Options, option
from dppflow.io.text.cells import as_label

_HEAD_ROWS = 200
_HEAD_CHARACTERS = 2**22


@dataclass(frozen=True)
class Layout:
    """``headings`` has an entry for each of the ``width`` cells of a row."""

    dialect: Dialect
    width: int
    first_line: int
    headings: list[str] | None
    roles: Roles
    empty: tuple[int, ...]
    texts: frozenset[int]  # the columns whose first cells are words
    notes: tuple[str, ...]

    @property
    def ids(self) -> int | None:
        return self.roles.ids

    @cached_property
    def set_aside(self) -> list[int]:
        """The positions that hold no data, from the last to the first."""
        ids = () if self.ids is None else (self.ids,)
        return sorted({*ids, *self.roles.ignored, *self.empty}, reverse=True)

    def data_in(self, cells: list[str]) -> list[str]:
        """The cells of a row that are neither its id nor left out."""
        kept = cells[: self.width]
        for position in self.set_aside:
            del kept[position]
        return kept


def take_head(records: Iterator[Record]) -> list[Record]:
    """Enough rows to work out the layout from."""
    head: list[Record] = []
    size = rows = 0
    for record in records:
        if record.text.strip() or (head and head[-1].text.strip()):
            head.append(record)
        size += len(record.text)
        rows += bool(record.text.strip()) and not record.text.startswith(COMMENTS)
        if rows >= _HEAD_ROWS or (size > _HEAD_CHARACTERS and rows >= 6):
            break
    return head


def find_layout(
    head: list[Record],
    dialect: Dialect,
    name: str,
    options: Options,
    mixed: bool,
    declared: int = 0,
) -> Layout:
    """Find the header, the ids and the data. In a ``mixed`` table, columns of text are data.

    A format may have ``declared`` how many columns annotate the rows, below a header on line one.
    """
    texts = [text for _, text in head if not dialect.is_blank(text)]
    if not texts:
        raise DataError(f"{name} is empty. Check that the file was written in full.")
    texts = [text for text in texts if not text.startswith(COMMENTS)] or texts
    width = usual_width(_count_cells(text, dialect) for text in texts[-20:])
    hidden = max(width - 2 * EDGE, 0)
    rows = list(_rows(head, dialect, hidden))
    if not any(row.fits(width - hidden) for row in rows):
        raise DataError(f"{name} has no two rows alike. Give its separator with {option('sep')}.")
    start = (
        Start(rows[0], 1)
        if declared
        else find_start(rows, width - hidden, options.header, name, mixed)
    )
    body = [row for row in rows[start.body :] if row.fits(width - hidden)]
    if not body:
        raise DataError(
            f"{name} has a header but no rows of data like it. Check that it is complete, or pass "
            f"{option('header', False)} or {option('sep')}."
        )
    headings = None
    if start.header is not None:
        spare_last = not any(row.cells[width - hidden - 1] for row in body)
        headings = _headings(head, start.header, dialect, width, spare_last, name)
    columns = _columns(body, headings, width, hidden)
    empty = _empty(columns)
    columns = [column for column in columns if column.position not in empty]
    if not columns:
        raise DataError(f"{name} has no values. Check that it is the right file.")
    ids = _asked_ids(options.ids, headings, name)
    texts_at = frozenset(column.position for column in columns if column.is_text)
    found = None
    if headings and not mixed and (declared or ids is not False):
        found = find_annotations(
            headings[: columns[-1].position + 1], texts_at.__contains__, declared=declared
        )
    roles = annotated(found, ids) if found else find_roles(columns, ids, name, mixed)
    passed = [row for row in rows[: start.body] if row is not start.header and not row.comment]
    notes = roles.notes
    if passed:
        lines = ", ".join(str(row.line) for row in passed[:10])
        notes += (f"In {name}, text above the data was passed over (line {lines}).",)
    first_line = rows[start.body].line
    if start.header is not None:  # empty rows that have no id look blank
        first_line = rows[start.body - 1].line + 1
    return Layout(dialect, width, first_line, headings, roles, empty, texts_at, notes)


def _count_cells(text: str, dialect: Dialect) -> int:
    if dialect.runs or '"' in text:
        return len(dialect.split(text))
    return text.count(dialect.sep) + 1


def _cells(text: str, dialect: Dialect) -> list[str]:
    """A header may be written as a comment: ``#IID``, or ``# a b`` by NumPy."""
    return dialect.split(re.sub(r"^# *(?=[^\W\d])", "", text, count=1))


def _rows(head: list[Record], dialect: Dialect, hidden: int) -> Iterator[Row]:
    after_blank = False
    for line, text in head:
        if dialect.is_blank(text):
            after_blank = True
            continue
        cells = _cells(text, dialect)
        if hidden and len(cells) < EDGE + hidden:
            del cells[EDGE:]
        del cells[EDGE : EDGE + hidden]
        comment = text.startswith(COMMENTS) and not re.match(r"#(\d|N/A|[\t,;])", text)
        quoted = (text.lstrip(dialect.sep).startswith('"'), text.rstrip(dialect.sep).endswith('"'))
        yield Row(line, cells, comment, after_blank, quoted)
        after_blank = False


def _headings(
    head: list[Record], header: Row, dialect: Dialect, width: int, spare_last: bool, name: str
) -> list[str]:
    cells = _cells(next(text for line, text in head if line == header.line), dialect)
    if len(cells) == width - 1:  # R gives its row names no heading
        cells = [*cells, ""] if spare_last else ["", *cells]
    if len(cells) < width or any(cells[width:]):
        raise DataError(
            f"The header of {name} (line {header.line}) has {len(cells):,} fields, but its rows "
            f"have {width:,}. Correct it, or give the separator with {option('sep')}."
        )
    return [as_label(cell) for cell in cells[:width]]


def _columns(body: list[Row], headings: list[str] | None, width: int, hidden: int) -> list[Column]:
    quoted = all(row.quoted[0] for row in body) and not all(row.quoted[1] for row in body)
    columns = []
    for shown in range(width - hidden):
        position = shown if shown < EDGE else shown + hidden
        cells = [row.cells[shown] for row in body[: _HEAD_ROWS if shown < 3 else 30]]
        heading = None if headings is None else headings[position]
        columns.append(Column(position, heading, cells, quoted and not shown))
    return columns


def _empty(columns: list[Column]) -> tuple[int, ...]:
    """Margins: columns with no heading and no value. Without a header, only those at the ends."""
    bare = [not column.heading and not any(column.cells) for column in columns]
    return tuple(
        column.position
        for at, column in enumerate(columns)
        if bare[at] and (column.heading == "" or all(bare[:at]) or all(bare[at:]))
    )


def _asked_ids(ids: bool | str | None, headings: list[str] | None, name: str) -> bool | int | None:
    if not isinstance(ids, str):
        return ids
    if ids not in (headings or ()):
        found = f"It has {listing(headings)}" if headings else "It has no header"
        raise DataError(f"{name} has no column {ids!r} to take ids from. {found}.")
    return (headings or []).index(ids)
