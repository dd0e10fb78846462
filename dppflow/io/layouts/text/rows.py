"""Tell the rows of data from blank rows, comments, and the totals and remarks below a table."""

import re
from collections.abc import Iterable, Iterator

from dppflow.errors import DataError
from dppflow.io.layouts.text.dialect import COMMENTS, Record
from dppflow.io.layouts.text.layout import Layout
from dppflow.io.layouts.text.numbers import is_word

SUMMARY = re.compile(r"[\s,;\"]*((grand )?totals?|sum|mean|average):?", re.IGNORECASE)


class DataRows:
    """Once they have been gone through, ``footer`` has the rows that may not belong to them."""

    def __init__(self, records: Iterable[Record], layout: Layout, name: str) -> None:
        self.records, self.layout, self.name = records, layout, name
        self.footer: list[Record] = []
        self.notes: list[str] = []

    def __iter__(self) -> Iterator[Record]:
        layout, dialect = self.layout, self.layout.dialect
        held: list[Record] = []  # data only if more data follows
        blank, count = False, 0
        for record in self.records:
            text = record.text
            if record.line < layout.first_line:
                continue
            if dialect.is_blank(text):
                blank = True
                if layout.ids is None and text.strip(" "):  # how pandas writes a row of gaps
                    held.append(record)
            elif text.startswith(COMMENTS) and self._is_comment(text):
                continue
            elif count and (self.is_summary(text) or (blank and self._is_remark(text))):
                held.append(record)
            else:
                if held and layout.ids is None and not self.notes:
                    self.notes.append(
                        f"{self.name} has no ids, so its empty rows (the first is line "
                        f"{held[0].line:,}) were read as samples with no values."
                    )
                yield from held
                yield record
                held, blank, count = [], False, count + 1
        for record in held:
            if record.text == '""':
                yield record
            elif not dialect.is_blank(record.text):
                self.footer.append(record)
        if not count:
            raise DataError(f"{self.name} has no rows of data. Check that it is complete.")

    def leave_out(self, record: Record) -> None:
        self.notes.append(
            f"Line {record.line:,} of {self.name} ({record.text[:30]!r}) was taken for a total or "
            "a remark below the table, and left out."
        )

    def _is_comment(self, text: str) -> bool:
        cells = self.layout.dialect.split(text)
        if text.startswith("# "):
            return len(cells) != self.layout.width or all(map(is_word, cells[1:]))
        return len(cells) < self.layout.width or text.startswith("```")

    def is_summary(self, text: str) -> bool:
        if self.layout.ids is None or not SUMMARY.match(text):
            return False
        return bool(SUMMARY.fullmatch(next(filter(None, self.layout.dialect.split(text)), "")))

    def _is_remark(self, text: str) -> bool:
        cells = list(filter(None, self.layout.dialect.split(text)))
        words = self.layout.dialect.runs and len(cells) != self.layout.width
        return self.layout.width > 1 and (len(cells) == 1 or words) and is_word(cells[0])
