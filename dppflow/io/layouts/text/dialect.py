"""How lines divide into cells: the separator, and quotes."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import dropwhile
from typing import NamedTuple

from dppflow.errors import DataError
from dppflow.io.layouts.text.numbers import is_number, is_word
from dppflow.io.missing import Codes
from dppflow.io.options import Options

SEPARATORS = "\t;,| "  # in order of preference; the blank stands for runs of blanks and tabs
COMMENTS = ("#", "!", "```")
_COMMENT = re.compile(r"!|```|#(?!N/A|[A-Z/0]+[!?])")  # but not a spreadsheet's #DIV/0!
_TRIMMED = " \t\0\xa0\u200b\u3000"
_MAX_LINES = 100  # of one quoted cell
_QUOTED = r'"(?:[^"]|"")*+"'
_CLOSED = re.compile(rf"(?<![^{SEPARATORS}]){_QUOTED}")
_OPENED = re.compile(r'(?:^|[\t;,|]) *"|^[^\t;,|]* "')
_DECIMAL_COMMA = re.compile(r"-?\d+(,\d+)?([eE][+-]?\d+)?|NA")


class Record(NamedTuple):
    """The text of one row, and the number of the line on which it starts."""

    line: int
    text: str


@dataclass(frozen=True)
class Dialect:
    """With ``runs``, any number of blanks is one separator."""

    sep: str
    runs: bool = False

    def split(self, text: str) -> list[str]:
        """The trimmed cells of a row."""
        if self.runs:
            if '"' not in text:
                return text.split() or [""]
            text = text.replace("\t", " ").strip()
        cells = self._split_quoted(text) if '"' in text else text.split(self.sep)
        if not any(blank in text for blank in _TRIMMED if blank != self.sep or '"' in text):
            return cells
        return [cell.strip(_TRIMMED) for cell in cells]

    def _split_quoted(self, text: str) -> list[str]:
        padded = self.runs or self.sep != " "
        reader = partial(csv.reader, delimiter=self.sep, skipinitialspace=padded)
        try:
            return next(reader([text], strict=True))
        except csv.Error:  # R's write.table escapes a quote with a backslash
            return next(reader([text.replace('\\"', '""').replace("\n", " ")]))

    def split_first(self, text: str) -> tuple[str, str] | None:
        """The first cell and the text of the rest, or None if that takes a full ``split``."""
        match = self._first_cell.match(text)
        if match is None:
            return None
        return (match[1] or match[2] or "").strip(_TRIMMED), text[match.end() :]

    @cached_property
    def _first_cell(self) -> re.Pattern[str]:
        if self.runs:
            return re.compile(r'\s*(?:"([^"\\]*)"|([^"\s]+))\s')
        sep = re.escape(self.sep)
        return re.compile(rf'(?:"([^"\\]*)"|([^"{sep}]*+)){sep}')

    def is_blank(self, text: str) -> bool:
        """Whether a row has nothing but separators."""
        return not text[-1:].isalnum() and not text.lstrip(f'{self.sep}{_TRIMMED}"')


def records(lines: Iterable[str], name: str, skip: int = 0) -> Iterator[Record]:
    """Number the lines, and join those that a line break within quotes has parted."""
    numbered = enumerate(lines, 1)
    for number, text in numbered:
        if number <= skip:
            continue
        joined = 0
        while '"' in text and _ends_in_quotes(text):
            more, joined = next(numbered, None), joined + 1
            if more is None or joined > _MAX_LINES:
                raise DataError(
                    f"Line {number:,} of {name} opens a quote that is never closed. Close it, or "
                    "check that the file is complete."
                )
            text = f"{text}\n{more[1]}"
        yield Record(number, text)


def plain_rows(some: Iterable[Record], dialect: Dialect) -> list[list[str]]:
    """The cells of a table of words, without comments, titles and empty margins."""
    texts = (text for _, text in some if not dialect.is_blank(text))
    rows = [dialect.split(text) for text in texts if not _COMMENT.match(text)]
    if rows and sum(map(bool, rows[-1])) > 2:
        rows = list(dropwhile(lambda row: not any(row[2:]), rows))
    while rows and all(len(row) > 1 and not row[-1] for row in rows):
        rows = [row[:-1] for row in rows]
    return rows


def marked_missing(rows: Iterable[Record], dialect: Dialect, options: Options) -> Iterator[Record]:
    """Write NA for the words that the user has named as missing."""
    words = "|".join(map(re.escape, filter(None, Codes.of(options.missing).words)))
    if not words:
        return iter(rows)
    sep, pad = (r"\s", "") if dialect.sep == " " else (re.escape(dialect.sep), " *")
    cell = re.compile(rf'(?<![^{sep}]){pad}("?)(?:{words})\1{pad}(?![^{sep}])')
    return (Record(line, cell.sub("NA", text)) for line, text in rows)


def _ends_in_quotes(text: str) -> bool:
    if text.count('"') % 2 == 0 or text.startswith(COMMENTS):
        return False
    return all(_OPENED.search(_CLOSED.sub("x", each)) for each in (text, text.replace('\\"', "")))


def usual_width(widths: Iterable[int]) -> int:
    """The number of cells in the rows of the table, as opposed to its titles and notes."""
    counts = Counter(widths)
    return max(counts, key=lambda width: (counts[width] ** 2 * min(width, 4), width), default=0)


def find_dialect(head: list[Record], sep: str | None, *, blanks_in_cells: bool) -> Dialect:
    """Work out the separator from the first rows. ``blanks_in_cells``: a blank is unlikely."""
    filled = [text for _, text in head if text.strip()]
    texts = [text for text in filled if not text.startswith(COMMENTS)] or filled
    if sep is None:
        sample = [text[:2000] for text in texts[-20:]]
        scores = {each: _fitness(sample, Dialect(each, each == " ")) for each in SEPARATORS}
        if blanks_in_cells and all(len(text.split()) <= 2 for text in sample):
            scores[" "] = None
        usable = {each: score for each, score in scores.items() if score is not None}
        sep = max(usable, key=usable.__getitem__, default="\t")
        if sep == " " and _only_tabs_line_up(filled):
            sep = "\t"
        if sep == "," and _one_column_of_decimal_commas(texts):
            sep = ";"
    return Dialect(sep, sep == " " and not _has_empty_cells(texts))


def _fitness(texts: list[str], dialect: Dialect) -> tuple[float, float] | None:
    """A good separator leaves no other one inside the cells, and makes numbers of them."""
    rows = [dialect.split(re.sub(_QUOTED, _stand_in, text).replace('"', "")) for text in texts]
    divided = [row for row in rows if len(row) > 1]
    if not divided or (2 * len(divided) < len(rows) and min(map(len, rows[-2:])) == 1):
        return None
    cells = [cell for row in divided[len(divided) // 2 :] for cell in row[:40]]
    words = [cell for cell in cells if is_word(cell)]
    undivided = sum(bool(re.search(r"[\t;,|]", cell)) for cell in words)
    return -undivided / len(cells), -len(words) / len(cells)


def _only_tabs_line_up(texts: list[str]) -> bool:
    """Blanks within cells, as in ``4 000``, give rows of other widths than their header."""
    tabs = texts[-1].count("\t")
    rows = list(dropwhile(lambda text: text.count("\t") != tabs, texts))[:20]
    if not tabs or len(rows) < 2 or any(text.count("\t") != tabs for text in rows):
        return False
    cells = (cell for text in rows for cell in text[:2000].split("\t"))
    grouped = any(len(cell.split()) > 1 and is_number(cell) for cell in cells)
    return grouped and len({len(text.split()) for text in rows}) > 1


def _stand_in(quoted: re.Match[str]) -> str:
    return "0" if is_number(quoted[0][1:-1]) else "x"


def _one_column_of_decimal_commas(texts: list[str]) -> bool:
    """One heading above ``1,5`` is R's short header only if the first parts number the rows."""
    if len(Dialect(",").split(texts[0])) > 1:
        return False
    if not all(_DECIMAL_COMMA.fullmatch(text.strip()) for text in texts[1:]):
        return False
    return not all(text.startswith(f"{row},") for row, text in enumerate(texts[1:], 1))


def _has_empty_cells(texts: list[str]) -> bool:
    """Whether single blanks separate cells that may be empty, as pandas writes with sep=" "."""
    bare = [re.sub(_QUOTED, "x", text) for text in texts[:50]]
    if len({text.count(" ") for text in bare}) > 1:
        return False
    return len({len(text.split()) for text in bare[1:]}) > 1
