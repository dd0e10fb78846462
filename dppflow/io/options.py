"""What a user may say about a file, and where that file is."""

import codecs
import errno
import os
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import IO, Any

from dppflow.errors import DataError

ZARR_MARKERS = ("zarr.json", ".zarray", ".zgroup")
FULL_DISK = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@dataclass(frozen=True)
class Options:
    """The options of ``read``. None leaves a choice to the reader."""

    variable: str | None = None
    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    ids: bool | str | None = None
    sheet: str | int | None = None
    skip: int | None = None
    missing: Any = None
    mask: Any = None
    scratch: Path | None = None  # a folder in which to keep what would otherwise fill memory

    def __post_init__(self) -> None:
        if self.sep is not None and (len(str(self.sep)) != 1 or self.sep in '"\r\n'):
            raise DataError(f"sep is {self.sep!r}. Give one character, or ' ' for runs of blanks.")
        if self.decimal not in (None, ".", ","):
            raise DataError(f"decimal is {self.decimal!r}. Use '.' or ','.")
        if not isinstance(self.header, bool | None):
            raise DataError(f"header is {self.header!r}. Use True or False, and skip= for titles.")
        if not isinstance(self.ids, bool | str | None):
            raise DataError(f"ids is {self.ids!r}. Use True, False or the name of a column.")
        if self.skip is not None and (not isinstance(self.skip, int) or self.skip < 0):
            raise DataError(f"skip is {self.skip!r}. Give a number of lines.")
        if self.encoding is not None:
            try:
                codecs.lookup(self.encoding)
            except LookupError:
                raise DataError(
                    f"The encoding {self.encoding!r} is unknown. Use a name such as 'cp1252'."
                ) from None


def option(name: str, value: object = ...) -> str:
    """Spell an option for a message, as Python and as the command line take it."""
    flag = name.replace("_", "-")
    if isinstance(value, bool):
        return f"{name}={value} (--{'' if value else 'no-'}{flag})"
    if name == "ids" and value is not ...:
        return f"ids={value!r} (--id-column {value!r})"
    if isinstance(value, list):
        return f"{name}={value} (--{flag} {','.join(map(str, value))})"
    if value is ...:
        return f"{name}= (--{flag})"
    return f"{name}={value!r} (--{flag} {value if str(value).isalnum() else repr(value)})"


def require(module: str, extra: str, name: str) -> Any:
    """Import the library of an optional format, or say how to get it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise DataError(
            f"{name} needs the package {package}. Install it: pip install 'dppflow[{extra}]'"
        ) from error


def is_remote(location: str) -> bool:
    return "://" in location


def check_local(location: str, name: str) -> None:
    """Refuse a URL, for a format whose library reads only files."""
    if is_remote(location):
        raise DataError(f"{name} is at a URL, but this format is read only from disk. Download it.")


def locate(path: str | os.PathLike[str]) -> str:
    """A URL as it is, or a path made absolute, so that workers find it from any folder."""
    location = os.fspath(path).removeprefix("file://")
    return (
        location.rstrip("/") if is_remote(location) else str(Path(location).expanduser().absolute())
    )


def filesystem(location: str) -> tuple[Any, str]:
    """The fsspec file system of a location, and the path within it."""
    import fsspec

    if not is_remote(location):
        return fsspec.filesystem("file"), location
    try:
        return fsspec.core.url_to_fs(location)
    except (ImportError, ValueError) as error:
        hint = " Install it: pip install 'dppflow[s3]'" if location.startswith("s3:") else ""
        raise DataError(f"Cannot reach {location}: {error}.{hint}") from error


def open_binary(location: str) -> IO[bytes]:
    if not is_remote(location):
        return Path(location).open("rb")
    system, path = filesystem(location)
    return system.open(path, "rb")


def version_of(location: str) -> str:
    """Text that changes when a file is rewritten."""
    system, path = filesystem(location)
    info = system.info(path)
    return str([info.get(key) for key in ("size", "mtime", "ETag", "LastModified")])
