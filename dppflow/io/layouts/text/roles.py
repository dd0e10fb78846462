"""Tell the column of ids, and columns that only annotate, from those that hold data."""

import re
from dataclasses import dataclass, replace
from itertools import pairwise

from dppflow.errors import DataError
from dppflow.io.annotations import site_field
from dppflow.io.labels import names_ids, names_numbered_ids, names_only_ids
from dppflow.io.layouts.annotations import Annotations, left_out, names_symbols
from dppflow.io.layouts.text.numbers import WHOLE, is_number, is_word
from dppflow.io.options import option
from dppflow.io.samples import PEDIGREE, has_pedigree, heads_row_numbers, id_columns

_ANNOTATION = re.compile("description|symbol|annotation|title", re.IGNORECASE)
_REMARKS = re.compile("(remark|note|comment)s?", re.IGNORECASE)


@dataclass(frozen=True)
class Column:
    """The top of a column. ``heading`` is None in a table that has no header."""

    position: int
    heading: str | None
    cells: list[str]
    quoted: bool = False  # where the values are not

    @property
    def is_text(self) -> bool:
        return sum(map(is_word, self.cells)) > sum(map(is_number, self.cells))

    @property
    def is_whole(self) -> bool:
        return all(WHOLE.fullmatch(cell) for cell in self.cells)

    @property
    def is_distinct(self) -> bool:
        return len(set(self.cells)) == len(self.cells)

    @property
    def rises(self) -> bool:
        return self.is_whole and all(int(a) < int(b) for a, b in pairwise(self.cells))

    @property
    def counts(self) -> bool:
        return self.rises and int(self.cells[-1]) - int(self.cells[0]) == len(self.cells) - 1


@dataclass(frozen=True)
class Roles:
    """Positions of the ids, and of the columns to leave out."""

    ids: int | None = None
    ignored: tuple[int, ...] = ()
    notes: tuple[str, ...] = ()
    family: int | None = None  # PLINK's FID, which is among those left out
    annotations: Annotations | None = None  # if the rows are genes or variants


def annotated(found: Annotations, ids: bool | int | None) -> Roles:
    """The roles in a table of genes or variants."""
    chosen = found.ids if ids is None or isinstance(ids, bool) else ids
    ignored = tuple(at for at in found.columns if at != chosen)
    return Roles(chosen, ignored, annotations=replace(found, ids=chosen))


def find_roles(columns: list[Column], ids: bool | int | None, name: str, mixed: bool) -> Roles:
    """``ids`` is the user's word on the first column, or the position of the one they named."""
    remarks = [column for column in columns if _remarks(column) and len(columns) > 1]
    roles = _labelling(
        [each for each in columns if each not in remarks] or columns, ids, name, mixed
    )
    annotations = [] if mixed else list(filter(_annotates, columns))
    taken = (roles.ids, *roles.ignored)
    extra = [
        each for each in columns if each in remarks + annotations and each.position not in taken
    ]
    ignored = (*roles.ignored, *(each.position for each in extra))
    notes = left_out([each.heading for each in extra], name)
    return replace(roles, ignored=ignored, notes=(*roles.notes, *notes))


def _labelling(columns: list[Column], ids: bool | int | None, name: str, mixed: bool) -> Roles:
    if ids is False or (ids is None and len(columns) == 1):
        return Roles()
    first, headings = columns[0], [column.heading for column in columns]
    places = {key: columns[at].position for key, at in id_columns(headings).items()}
    if places and (ids is None or "FID" in places):
        chosen = places["IID"] if ids is None or ids is True else ids
        aside = {
            each.position
            for each in columns[: len(PEDIGREE)]
            if has_pedigree(headings) and not mixed
        }
        aside |= {*places.values(), *([first.position] if _once_numbered_rows(first) else [])}
        family = places.get("FID") if chosen == places["IID"] else None
        return Roles(chosen, tuple(aside - {chosen}), family=family)
    if ids is None and len(columns) > 2 and _starts_as_plink(*columns[:3]):
        return Roles(columns[1].position, (first.position,), family=first.position)
    if ids is None:
        found = _find_ids(columns, name, mixed)
        if found is None:
            return Roles(notes=_doubts(columns, name))
        ids = found.position
    elif ids is True:
        ids = first.position
    leftover = ids != first.position and _once_numbered_rows(first)
    return Roles(ids, (first.position,) if leftover else ())


def _starts_as_plink(first: Column, second: Column, third: Column) -> bool:
    """PLINK's phenotypes and covariates may have a family's and a person's id, and no header."""
    if first.heading is not None or len(second.cells) < 3 or not (first.is_text or first.is_whole):
        return False
    if len(set(zip(first.cells, second.cells, strict=True))) < len(first.cells):
        return False
    if second.is_text:
        return second.is_distinct or (first.is_text and not first.is_distinct and not third.is_text)
    no_family = set(first.cells) == {"0"} and len(first.cells) >= 5
    families = first.is_text and not first.is_distinct and not third.is_whole
    return second.is_whole and (first.cells == second.cells or no_family or families)


def _remarks(column: Column) -> bool:
    return bool(_REMARKS.fullmatch(column.heading or "")) and not any(map(is_number, column.cells))


def _numbers_rows(column: Column) -> bool:
    return heads_row_numbers(column.heading) and column.rises


def _once_numbered_rows(column: Column) -> bool:
    """Sorting leaves the numbers in any order. R's X may also be a coordinate."""
    shuffled = column.is_whole and column.is_distinct and column.heading != "X"
    return _numbers_rows(column) or (heads_row_numbers(column.heading) and shuffled)


def _annotates(column: Column) -> bool:
    heading = column.heading or ""
    labels = names_ids(heading) or _ANNOTATION.fullmatch(heading)
    varied = bool(labels) and 2 * len(set(column.cells)) > len(column.cells)
    return column.is_text and (varied or names_symbols(heading))


def _find_ids(columns: list[Column], name: str, mixed: bool) -> Column | None:
    first, *rest = columns
    named = [
        column
        for column in rest
        if column.is_distinct
        and (names_ids(column.heading) if column.is_text else names_only_ids(column.heading))
        and (column.is_text or column.is_whole)
    ]
    if not mixed:
        named += [column for column in rest if column.is_text and column.is_distinct]
    if len(rest) == 1 and mixed and _holds_ids(first, mixed):
        return first
    if named and (_numbers_rows(first) or site_field(first.heading)):
        return named[0]
    if named and _once_numbered_rows(first) and names_ids(named[0].heading):
        return named[0]
    if _holds_ids(first, mixed) and not (first.heading == "X" and first.counts and len(rest) == 1):
        return first
    if named:
        return named[0]
    ordered = first.counts or (first.rises and len(first.cells) >= 10)
    if ordered and len(first.cells) >= 5 and not rest[0].rises:
        heading = "" if first.heading is None else f", {first.heading!r},"
        raise DataError(
            f"The first column of {name}{heading} runs {', '.join(first.cells[:3])}, …, so it "
            f"could hold ids or data. Pass {option('ids', True)} or {option('ids', False)}."
        )
    return None


def _holds_ids(column: Column, mixed: bool) -> bool:
    heading, cells = column.heading, column.cells
    if heading == "" or names_only_ids(heading):
        return True
    if column.is_text:
        varied = 2 * len(set(cells)) > len(cells) or names_ids(heading)
        return column.is_distinct if mixed else varied
    if not all(is_word(cell) or WHOLE.fullmatch(cell) for cell in cells):
        return False
    if 4 * len(set(cells)) < 3 * len(cells) or (mixed and not column.is_distinct):
        return False
    padded = any(re.match(r"0\d", cell) for cell in cells)
    words = sum(map(is_word, cells))
    numbered = _numbers_rows(column) and column.counts
    return column.quoted or padded or names_numbered_ids(heading) or words > 1 or numbered


def _doubts(columns: list[Column], name: str) -> tuple[str, ...]:
    first, *rest = columns
    if len(first.cells) < 20 or not (first.is_whole and first.is_distinct):
        return ()
    if any(column.is_whole and 2 * len(set(column.cells)) > len(column.cells) for column in rest):
        return ()
    return (
        f"The first column of {name} has another whole number in every row, and was read as "
        f"data. If it holds ids, pass {option('ids', True)}.",
    )
