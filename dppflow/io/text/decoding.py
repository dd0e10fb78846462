"""From the bytes of a file, compressed or not and in any encoding, to its lines."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from dppflow.errors import DataError
from dppflow.io.labels import listing
from dppflow.io.options import open_binary, option

_MARKS = {  # UTF-32's begin as UTF-16's do, so they come first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UNDECODED = re.compile("[\udc80-\udcff]+")
_NOT_WESTERN = re.compile("[\udc80-\udcff][^\0-\x7f]{3}")
_BINARY = re.compile(rb"[\x01-\x06\x0e-\x19]")


@contextmanager
def open_lines(
    location: str, name: str, encoding: str | None, notes: list[str]
) -> Iterator[Iterator[str]]:
    """The lines of a file, without their ends. A guess at the encoding is added to ``notes``."""
    with _opened(location, name) as (file, stack):
        codec = encoding or _marked_encoding(file.peek(512)[:512], name)
        errors = "strict" if codec else "surrogateescape"
        text = stack.enter_context(io.TextIOWrapper(file, codec or "utf-8", errors))
        try:
            yield _lines(text, name, notes)
        except UnicodeError as error:
            raise DataError(
                f"{name} is not {codec} text ({error}). Name its encoding with "
                f"{option('encoding')}."
            ) from error


def whole_text(location: str, name: str, notes: list[str]) -> str:
    """All of a file, with one kind of line end. Plain ASCII is not gone through line by line."""
    with _opened(location, name) as (file, _):
        data = file.read()
    if data.isascii() and not any(byte in data for byte in (b"\0", b"\r", b"\x1a")):
        return data.decode()
    with open_lines(location, name, None, notes) as lines:
        return "\n".join(lines)


@contextmanager
def _opened(location: str, name: str) -> Iterator[tuple[Any, ExitStack]]:
    with ExitStack() as stack:
        try:
            yield _unpacked(stack.enter_context(open_binary(location)), name, stack), stack
        except (
            EOFError,
            gzip.BadGzipFile,
            zipfile.BadZipFile,
            zlib.error,
            lzma.LZMAError,
        ) as error:
            raise DataError(
                f"Cannot read {name}: it is compressed, but damaged or cut short ({error}). Check "
                "that it is complete."
            ) from error


def _unpacked(file: Any, name: str, stack: ExitStack) -> Any:
    file = file if hasattr(file, "peek") else io.BufferedReader(file)
    start = file.peek(10)
    if start.startswith(b"\x1f\x8b"):
        return io.BufferedReader(gzip.GzipFile(fileobj=file))
    if start.startswith(b"BZh") and start[4:10] == b"1AY&SY":
        return bz2.BZ2File(file)
    if start.startswith(b"\xfd7zXZ"):
        return lzma.LZMAFile(file)
    if start.startswith(b"\x28\xb5\x2f\xfd"):
        from numcodecs import Zstd

        return io.BufferedReader(io.BytesIO(Zstd().decode(file.read())))
    if not start.startswith(b"PK\x03\x04"):
        return file
    archive = stack.enter_context(zipfile.ZipFile(file))
    members = [each for each in archive.namelist() if not re.search("^__MACOSX|/$", each)]
    if len(members) != 1:
        raise DataError(f"{name} is an archive of {listing(members)}. Unpack it, and name one.")
    return archive.open(members[0])


def _marked_encoding(start: bytes, name: str) -> str | None:
    """The encoding that a byte-order mark or a pattern of zero bytes shows."""
    for mark, codec in _MARKS.items():
        if start.startswith(mark):
            return codec
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    if _BINARY.search(start):
        raise DataError(
            f"{name} is neither text nor a format that dppflow knows. Save it as CSV, Parquet, "
            "Zarr, HDF5 or .npy."
        )
    return None


def _lines(text: io.TextIOWrapper, name: str, notes: list[str]) -> Iterator[str]:
    guessed = False
    for number, line in enumerate(text, 1):
        if not line.isascii():
            line = line.lstrip("\ufeff")
            if _UNDECODED.search(line):
                line = _as_western(line, f"Line {number:,} of {name}")
                if not guessed:
                    guessed = True
                    notes.append(
                        f"{name} is not UTF-8 (line {number:,}) and was read as Windows-1252. If "
                        f"its names look wrong, pass {option('encoding')}."
                    )
        yield line.rstrip("\n\x1a")


def _as_western(line: str, where: str) -> str:
    """Read stray bytes as Windows-1252, unless they come in runs, as in other alphabets."""
    if _NOT_WESTERN.search(line):
        raise DataError(
            f"{where} is neither UTF-8 nor Western European text. Name its code page, as in "
            f"{option('encoding', 'cp1251')} for Cyrillic, cp932 for Japanese or gbk for Chinese."
        )
    return _UNDECODED.sub(
        lambda run: run[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace"), line
    )
