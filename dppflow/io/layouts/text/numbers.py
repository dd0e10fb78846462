"""Numbers as they are spelled: decimal points or commas, groups of thousands, gaps, TRUE."""

import math
import re
from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from dppflow.core.arrays import Floats
from dppflow.errors import DataError
from dppflow.io.missing import WORDS
from dppflow.io.options import option

_NAMED = {"true": 1.0, "false": 0.0, "nan": math.nan, "inf": math.inf, "infinity": math.inf}
_NAMED |= {f"{sign}{word}": math.inf for sign in "+-" for word in ("inf", "infinity")}
_PLAIN = {0xFF01 + step: 0x21 + step for step in range(94)}  # full-width forms
_PLAIN |= {0x2212: ord("-"), 0x2019: ord("'"), 0x202F: 0xA0, 0x2009: 0xA0}
_SPELLINGS = {
    mark: re.compile(
        rf"[+-]?(?:[1-9]\d{{0,2}}([{other}'\xa0 ])\d{{3}}(?:\1\d{{3}})*(?:[{mark}]\d+)?"
        rf"|(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?)(\s?%)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_ACCOUNTING = re.compile(r"\(([\d.,]+)\)|([\d.,]+)-")
WHOLE = re.compile(r"[+-]?\d{1,30}", re.ASCII)


def to_number(cell: str, decimal: str) -> float | None:
    """The value of a trimmed cell: NaN for a gap, and None if it is no number."""
    if cell in WORDS:
        return math.nan
    if not cell.isascii():
        cell = cell.translate(_PLAIN)
    if cell.endswith((")", "-")) and (negative := _ACCOUNTING.fullmatch(cell)):
        cell = f"-{negative[1] or negative[2]}"
    match = _SPELLINGS[decimal].fullmatch(cell)
    if match is None:
        return _NAMED.get(cell.lower())
    group, percent = match.groups("")
    value = float(cell.removesuffix(percent).replace(group, "").replace(",", "."))
    return value / 100 if percent else value


def is_number(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark."""
    return cell not in WORDS and not is_word(cell)


def is_word(cell: str) -> bool:
    """Whether a cell is neither a number nor a gap."""
    return to_number(cell, ".") is None and to_number(cell, ",") is None


def find_decimal(cells: Iterable[str], name: str, *, point_is_usual: bool) -> str | None:
    """The decimal mark that most cells need, or None if it makes no difference to any."""
    votes, doubtful = {".": 0, ",": 0}, None
    for cell in cells:
        if "." not in cell and "," not in cell:
            continue
        readings = {mark: to_number(cell, mark) for mark in votes}
        possible = [mark for mark, value in readings.items() if value is not None]
        if len(possible) == 1:
            votes[possible[0]] += 1
            if votes[possible[0]] == 50:
                break
        elif possible and cell not in WORDS and (doubtful is None or "," in cell):
            doubtful = cell
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    if doubtful is None:
        return None
    if point_is_usual and "," not in doubtful:
        return "."
    raise DataError(
        f"{name} has numbers such as {doubtful!r}, whose mark may set off decimals or thousands. "
        f"Give the decimal mark: {option('decimal', ',')}, or '.'."
    )


def parse_plain(lines: list[str], sep: str, decimal: str | None, width: int) -> Floats | None:
    """Parse rows of ordinary numbers at the speed of C. None if any cell needs a closer look."""
    if not all(map(str.strip, lines)):  # NumPy would pass over them
        return None
    text = "\n".join(("", *lines, ""))
    if decimal == ",":
        if sep == "," or "." in text:
            return None
        text = text.replace(",", ".")
    values = _parse(text.replace("NA", "nan") if "A" in text else text, sep)
    if values is None and sep != " ":
        for pair in (sep + sep, sep + sep, "\n" + sep, sep + "\n"):
            text = text.replace(pair, f"{pair[0]}nan{pair[1]}")
        values = _parse(text.replace("NA", "nan"), sep)
    return values if values is not None and values.shape == (len(lines), width) else None


def _parse(text: str, sep: str) -> Floats | None:
    lines, delimiter = text[1:-1].split("\n"), None if sep == " " else sep
    for dtype in (np.float64,) if "." in text else (np.int8, np.float64):  # the first is faster
        with suppress(ValueError):
            values = np.loadtxt(lines, dtype, None, delimiter, quotechar='"', ndmin=2)
            return values.astype(np.float64, copy=False)
    return None
