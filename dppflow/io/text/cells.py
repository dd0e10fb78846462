"""Names that a spreadsheet must not run as formulas."""

import re
import unicodedata

NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_FORMULA = re.compile(r"'*(\s|[=+\-@＝＋－＠])")  # noqa: RUF001


def escape(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    harmless = text.startswith("-") and NUMBER.fullmatch(text)
    return f"'{text}" if _FORMULA.match(text) and not harmless else text


def unescape(text: str) -> str:
    """Undo ``escape``."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def as_label(cell: str) -> str:
    """A cell as a name, spelled the same whichever program or system wrote it."""
    return unescape(cell if cell.isascii() else unicodedata.normalize("NFC", cell))
