"""Excel workbooks. A sheet is spelled out as text, so that it is understood as a CSV file is."""

import datetime
import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from itertools import chain, islice
from typing import Any

import pandas as pd

from dppflow.errors import DataError
from dppflow.io.labels import listing
from dppflow.io.layouts.delimited import Text
from dppflow.io.layouts.text.dialect import Dialect, Record, marked_missing
from dppflow.io.layouts.text.layout import take_head
from dppflow.io.layouts.text.numbers import find_decimal, is_number
from dppflow.io.options import Options, open_binary, option, require
from dppflow.io.table import Cube

_TOP = 200  # rows that show a sheet's width and how its text spells numbers


def read_excel(location: str, name: str, options: Options) -> Cube:
    with _open(location, name, options) as text:
        return text.cube()


def excel_frame(location: str, name: str, options: Options) -> pd.DataFrame:
    with _open(location, name, options) as text:
        return text.frame()


@contextmanager
def _workbook(location: str, name: str, *, results: bool) -> Iterator[Any]:
    openpyxl = require("openpyxl", "excel", name)
    with warnings.catch_warnings(), open_binary(location) as file:
        warnings.filterwarnings("ignore", module="openpyxl")  # of styles that it cannot keep
        with closing(openpyxl.load_workbook(file, read_only=True, data_only=results)) as book:
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # which some programs declare wrongly
            yield book


@contextmanager
def _open(location: str, name: str, options: Options) -> Iterator[Text]:
    with ExitStack() as stack:
        book = stack.enter_context(_workbook(location, name, results=True))
        sheet = _choose_sheet(book.worksheets, options.sheet, name)
        rows = enumerate(sheet.iter_rows(), 1)
        top = list(islice(rows, _TOP))
        texts = (cell.value for _, row in top for cell in row if isinstance(cell.value, str))
        decimal = options.decimal or find_decimal(texts, name, point_is_usual=True) or "."
        width = max((len(row) for _, row in top), default=0)
        unfilled: list[tuple[int, int]] = []
        records = _records(chain(top, rows), width, decimal, options.skip or 0, unfilled)
        dialect = Dialect("\t")
        records = marked_missing(records, dialect, options)
        head = take_head(records)
        try:
            yield Text(head, records, dialect, name, replace(options, decimal=decimal))
        finally:
            _check_formulas(location, name, sheet.title, unfilled)


def _choose_sheet(sheets: list[Any], asked: str | int | None, name: str) -> Any:
    """The sheet asked for, or else the only visible one that holds a table."""
    titles = [sheet.title for sheet in sheets]
    if asked in titles:
        return sheets[titles.index(asked)]
    if str(asked).isdecimal() and int(str(asked)) < len(sheets):
        return sheets[int(str(asked))]
    if asked is not None:
        raise DataError(f"{name} has no sheet {asked!r}. It has {listing(titles, shown=12)}.")
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    if len(visible) == 1:
        return visible[0]
    sizes = [_rows_of(sheet) for sheet in visible]
    tables = [sheet for sheet, (numeric, _) in zip(visible, sizes, strict=True) if numeric >= 3]
    tables = tables or [sheet for sheet, (_, rows) in zip(visible, sizes, strict=True) if rows > 1]
    if len(tables) > 1:
        found = listing((sheet.title for sheet in tables), shown=12)
        raise DataError(f"{name} has tables on the sheets {found}. Choose with {option('sheet')}.")
    return (tables or visible)[0]


def _rows_of(sheet: Any) -> tuple[int, int]:
    """How many of a sheet's first rows hold a number, and how many hold anything."""
    rows = [
        [str(value) for value in row[:50] if value is not None]
        for row in islice(sheet.iter_rows(values_only=True), 30)
    ]
    return sum(any(map(is_number, row)) for row in rows), sum(map(bool, rows))


def _records(
    rows: Iterator[tuple[int, Any]],
    width: int,
    decimal: str,
    skip: int,
    unfilled: list[tuple[int, int]],
) -> Iterator[Record]:
    """``unfilled`` gets the cells that are stored without a value."""
    for number, row in rows:
        if number <= skip:
            continue
        unfilled += [
            (number, cell.column)
            for cell in row
            if cell.value is None and hasattr(cell, "column") and cell.data_type == "n"
        ]
        cells = [_spell(cell, decimal) for cell in row]
        yield Record(number, "\t".join(cells + [""] * (width - len(cells))))


def _spell(cell: Any, decimal: str) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, str):
        plain = value.startswith(("#", "!")) and not re.search('["\t\n]', value)
        return value if plain else '"' + value.replace('"', '""') + '"'
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, int) and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))  # an id that shows as 007
    return str(value).replace(".", decimal)


def _check_formulas(location: str, name: str, title: str, unfilled: list[tuple[int, int]]) -> None:
    """A formula whose result was never stored would read as missing."""
    if not unfilled:
        return
    wanted = set(unfilled)
    with _workbook(location, name, results=False) as book:
        for cell in chain.from_iterable(book[title].iter_rows(max_row=unfilled[-1][0])):
            if cell.data_type == "f" and (cell.row, cell.column) in wanted:
                raise DataError(
                    f"Cell {cell.coordinate} of {name} is a formula with no stored result. Open "
                    "the workbook in a spreadsheet program, and save it again."
                )
