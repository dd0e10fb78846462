"""Find the row of column names, and the first row of data, among titles, notes and units."""

import re
from dataclasses import dataclass
from itertools import pairwise

from dppflow.errors import DataError
from dppflow.io.annotations import site_field
from dppflow.io.labels import names_ids, names_only_ids
from dppflow.io.layouts.text.numbers import WHOLE, is_number, is_word, to_number
from dppflow.io.options import option
from dppflow.io.samples import id_columns

_UNIT = re.compile(r"|[-–]|[(\[].*|units?:?", re.IGNORECASE)


@dataclass(frozen=True)
class Row:
    """One of the first rows of a file that is not blank."""

    line: int
    cells: list[str]
    comment: bool = False
    after_blank: bool = False
    quoted: tuple[bool, bool] = (False, False)  # the first cell, and the last

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))

    def fits(self, width: int) -> bool:
        return len(self.cells) >= width and not any(self.cells[width:])


@dataclass(frozen=True)
class Start:
    """The header if there is one, and the position of the first row of data."""

    header: Row | None
    body: int


@dataclass(frozen=True)
class _Pattern:
    """What the rows of data look like."""

    width: int
    used: int  # columns that are not empty throughout
    numeric: list[int]

    def values(self, row: Row) -> list[str]:
        cells = row.cells
        if len(cells) == self.width - 1 and self.used == self.width:
            cells = ["", *cells]
        return [cells[column] for column in self.numeric if column < len(cells)]

    def is_thin(self, row: Row) -> bool:
        return row.filled <= 2 and 2 * row.filled <= self.used - (self.used == 2)

    def is_data(self, row: Row) -> bool:
        if row.comment or not row.fits(self.width) or self.is_thin(row):
            return False
        values = self.values(row)
        return sum(map(is_word, values)) < max(sum(map(is_number, values)), 1) and any(values)

    def is_names(self, row: Row) -> bool:
        short = len(row.cells) == self.width - 1
        if not (short or row.fits(self.width)) or row.filled < min(self.used - 1, 2):
            return False
        values = self.values(row)
        return sum(map(is_word, values)) >= max(sum(map(is_number, values)), len(values) / 4, 1)


def find_start(rows: list[Row], width: int, header: bool | None, name: str, mixed: bool) -> Start:
    """Where the table starts. In a ``mixed`` one, columns of text are data."""
    pattern = _pattern(rows, width)
    if not pattern.numeric or (mixed and pattern.numeric == [0] and width > 1):
        return _start_of_text(rows, pattern, header)
    top = _below_details(rows, pattern)
    first = next((at for at in range(top, len(rows)) if pattern.is_data(rows[at])), len(rows))
    names = [at for at in range(top, first) if pattern.is_names(rows[at])]
    known = [at for at, row in enumerate(rows[: first + 1]) if row.fits(width) and _is_known(row)]
    if known and known[-1] not in names and header is not False:  # its other names are numbers
        return Start(rows[known[-1]], known[-1] + 1)
    if header is None:  # fractions beside words are more likely data with a fault in it
        names = [at for at in names if not _has_fractions(rows[at])]
    shown = [at for at in names if not rows[at].comment or _heads(rows, at, pattern)]
    names = shown or [at for at in names if at == first - 1]
    if names and header is not False:
        return _choose_names(rows, names, pattern, name)
    if names and not rows[names[-1]].comment:
        return Start(None, names[-1])
    return _start_without_words(rows, first, pattern, header, name)


def _is_known(row: Row) -> bool:
    """Whether a row starts as the header of a BED file or of one of PLINK's tables does."""
    fields = set(map(site_field, row.cells[:4]))
    return bool(
        id_columns(row.cells) or ("chromosome" in fields and fields & {"position", "start"})
    )


def _heads(rows: list[Row], at: int, pattern: _Pattern) -> bool:
    """Whether a comment such as ``#chr`` is the header of a row of units or groups below it."""
    below = pattern.values(rows[at + 1]) if at + 1 < len(rows) else []
    return _are_units(below) or (_is_known(rows[at]) and len(set(below)) < len(below))


def _are_units(cells: list[str]) -> bool:
    return any(cells) and all(map(_UNIT.fullmatch, cells))


def _pattern(rows: list[Row], width: int) -> _Pattern:
    fitting = [row for row in rows if row.fits(width)]
    fitting = [row for row in fitting if not row.comment] or fitting
    used = [column for column in range(width) if any(row.cells[column] for row in fitting)]
    columns = list(zip(*(row.cells for row in fitting[len(fitting) // 2 :][-12:]), strict=False))
    numeric = [
        column
        for column in used
        if sum(map(is_number, columns[column])) >= max(sum(map(is_word, columns[column])), 1)
    ]
    if len(numeric) > 1 and numeric[0] == used[0]:
        del numeric[0]  # it may hold ids
    return _Pattern(width, len(used), numeric)


def _below_details(rows: list[Row], pattern: _Pattern) -> int:
    """Pass over pairs such as ``Samples,12``, where a blank row and a header follow them."""
    for at, row in enumerate(rows[:30]):
        if at and row.after_blank and pattern.is_names(row):
            return at if sum(map(pattern.is_data, rows[:at])) <= 2 else 0
        if row.filled > 2 and pattern.is_data(row):
            break
    return 0


def _choose_names(rows: list[Row], names: list[int], pattern: _Pattern, name: str) -> Start:
    """Of several rows of words, names are the most varied: groups and units repeat."""
    apart = [at for at in names if rows[at].after_blank]
    names = [at for at in names if at >= max(apart, default=0)]

    def merit(at: int) -> tuple[int, bool, bool]:
        values = pattern.values(rows[at])
        return len(set(filter(None, values))), not _are_units(values), names_ids(rows[at].cells[0])

    best, *others = sorted(names[::-1], key=merit, reverse=True)
    levels = not any(
        rows[at].cells[0] for at in names
    )  # of a pandas MultiIndex, the last is finest
    if others and merit(best) == merit(others[0]) and not levels:
        lines = sorted(rows[at].line for at in (best, others[0]))
        raise DataError(
            f"Lines {lines[0]} and {lines[1]} of {name} both have words where numbers belong, so "
            f"either could be the header. Remove one, or pass {option('skip', lines[1] - 1)} if "
            "it is the second."
        )
    body = best + 1
    has_ids = is_word(rows[-1].cells[0]) or names_ids(rows[best].cells[0])
    if body in names and (_UNIT.fullmatch(rows[body].cells[0]) or not has_ids):
        body += len(pattern.numeric) > 1 or not rows[body].cells[0]
    if body < len(rows) and rows[body].filled == 1:  # pandas may give the index's name a row
        body += names_only_ids(rows[body].cells[0])
    return Start(rows[best], body)


def _start_without_words(
    rows: list[Row], first: int, pattern: _Pattern, header: bool | None, name: str
) -> Start:
    """There is no header, or its names are numbers."""
    if first == len(rows):
        first = next(at for at, row in enumerate(rows) if row.fits(pattern.width))
    row, below = rows[first], [each for each in rows[first + 1 :] if each.fits(pattern.width)]
    above = rows[first - 1] if first and not rows[first - 1].comment else None
    if above is not None and header is not False and len(above.cells) == pattern.width - 1:
        ids = [each.cells[0] for each in (row, *below)]
        if header or (len(set(ids)) == len(ids) and not any(map(_is_fraction, ids))):
            return Start(above, first)
    if header or (header is None and below and _numbers_are_names(row, below, pattern, name)):
        return Start(row, first + 1)
    while first and not rows[first].after_blank and not rows[first - 1].comment:
        above = rows[first - 1]
        if not above.fits(pattern.width):
            if above.filled > 1 or is_number(above.cells[0]):
                raise DataError(
                    f"Line {above.line} of {name} has {len(above.cells):,} fields, but the rows "
                    f"below it have others. Correct it, give the separator with {option('sep')}, "
                    f"or pass {option('skip', above.line)} if it is a title."
                )
            break
        if is_word(above.cells[0]) and (" " in above.cells[0] or not is_word(row.cells[0])):
            break
        first -= 1  # a row of data that is mostly gaps
    return Start(None, first)


def _is_fraction(cell: str) -> bool:
    return is_number(cell) and not cell.isalpha() and not WHOLE.fullmatch(cell)


def _has_fractions(row: Row) -> bool:
    corner = row.cells[0]
    return bool(corner) and not names_ids(corner) and any(map(_is_fraction, row.cells))


def _numbers_are_names(row: Row, below: list[Row], pattern: _Pattern, name: str) -> bool:
    corner, names, below = row.cells[0], pattern.values(row), below[:20]
    firsts = [each.cells[0] for each in below]
    data = [pattern.values(each) for each in below]
    cells = [cell for values in data for cell in values if is_number(cell)]
    if names_ids(corner) or (row.quoted[1] and not any(each.quoted[1] for each in below)):
        return True
    if len(set(names)) < len(names) and not any(map(is_word, names)):
        return not corner and all(map(is_word, firsts))
    listed = len(set(firsts)) == len(firsts) and all(firsts) and not any(map(_is_fraction, firsts))
    if listed and pattern.used > 1 and not corner:
        return True
    if is_word(corner) and not any(map(is_word, firsts)):
        return True
    fractions = sum(map(_is_fraction, cells)) > 0.8 * len(cells)
    if not any(map(_is_fraction, names)) and any(map(is_word, names)):
        return fractions or len(set(names)) > 0.9 * len(names)
    if not all(map(is_number, names)):
        return False
    numbers = [cell for cell in row.cells if is_number(cell)]
    if numbers == [str(count) for count in range(len(numbers))] and fractions:
        return True  # pandas' default
    if len(names) >= 4 and not any(map(_is_fraction, names)):
        repetitive = len(names) >= 8 and all(2 * len(set(each)) < len(names) for each in data)
        if fractions or repetitive:
            return True
    apart = len(firsts) >= 3 and corner.isalpha() and not any(map(str.isalpha, firsts))
    if len(names) >= (3 if apart else 7) and _rises(names) and not all(map(_rises, data)):
        raise DataError(
            f"Line {row.line} of {name} holds rising numbers, which could be column names or "
            f"data. Pass {option('header', True)} or {option('header', False)}."
        )
    return False


def _rises(cells: list[str]) -> bool:
    values = [to_number(cell, ".") or to_number(cell, ",") or 0 for cell in cells]
    return all(left < right for left, right in pairwise(values))


def _start_of_text(rows: list[Row], pattern: _Pattern, header: bool | None) -> Start:
    """With no column of numbers to go by, a header is a row whose words do not come again."""
    wide = [
        at
        for at, row in enumerate(rows)
        if len(row.cells) >= pattern.width - 1 and row.filled >= min(pattern.used - 1, 2)
    ]
    first = next((at for at in wide if not rows[at].comment or names_ids(rows[at].cells[0])), 0)
    if first + 2 < len(rows) and rows[first + 1].after_blank and rows[first].filled == 1:
        first += 1
    row, below = rows[first], rows[first + 1 :]
    if header is None:
        recurs = any(
            cell and cell == other
            for each in below
            for cell, other in zip(row.cells, each.cells, strict=False)
        )
        header = not recurs or names_ids(row.cells[0]) or len(row.cells) < pattern.width
    return Start(row, first + 1) if header else Start(None, first)
