"""Stores inside zip files, on disk or at a URL."""

import os
import posixpath
import shutil
import tempfile
import zipfile
from contextlib import suppress
from functools import lru_cache

from dppflow.io.options import ZARR_MARKERS, filesystem, is_remote, version_of

SIGNATURE = b"PK\x03\x04"
_READ_AHEAD = 2**16  # an entry's header and a small chunk come in one request


class Archive:
    """The files of the store in a zip. It pickles, and each process opens the zip once."""

    def __init__(self, location: str) -> None:
        self.location, self.version = location, version_of(location)
        markers = [
            entry
            for entry in self._zip.namelist()
            if posixpath.basename(entry) in ZARR_MARKERS and not entry.startswith("__MACOSX/")
        ]
        folders = {entry.removesuffix(posixpath.basename(entry)) for entry in markers}
        self.root = min(folders, key=len, default="")  # `zip -r` keeps the store's own folder
        self.holds_store = bool(folders)
        if others := sorted(each for each in folders if not each.startswith(self.root)):
            raise ValueError(f"it holds several stores ({self.root}, {others[0]}), so unpack it")

    @property
    def _zip(self) -> zipfile.ZipFile:
        return _opened(self.location, self.version, os.getpid())

    def keys(self) -> list[str]:
        files = (entry for entry in self._zip.namelist() if not entry.endswith("/"))
        return [entry.removeprefix(self.root) for entry in files if entry.startswith(self.root)]

    def read(self, key: str, part: slice = slice(None)) -> bytes | None:
        """A file or a part of it, or None if there is no such file."""
        try:
            entry = self._zip.getinfo(self.root + key)
        except KeyError:
            return None
        start, stop, _ = part.indices(entry.file_size)
        with self._zip.open(entry) as file:
            file.seek(start)
            return file.read(stop - start)


@lru_cache(maxsize=8)
def _opened(location: str, version: str, process: int) -> zipfile.ZipFile:
    if not is_remote(location):
        return zipfile.ZipFile(location)
    system, path = filesystem(location)
    with suppress(ValueError, zipfile.BadZipFile):  # a plain web server gives only whole files
        return zipfile.ZipFile(system.open(path, "rb", block_size=_READ_AHEAD))
    copy = tempfile.TemporaryFile()  # noqa: SIM115 (it lasts as long as the ZipFile)
    with system.open(path, "rb", block_size=0) as stream:
        shutil.copyfileobj(stream, copy)
    return zipfile.ZipFile(copy)


def is_zip(location: str) -> bool:
    system, path = filesystem(location)
    if not system.isfile(path):
        return False
    with system.open(path, "rb", block_size=0 if is_web(location) else _READ_AHEAD) as file:
        return bool(file.read(len(SIGNATURE)) == SIGNATURE)


def is_web(location: str) -> bool:
    return location.startswith(("http://", "https://"))


def holds_zarr(location: str) -> bool:
    """Whether a folder, or a zip of any name, is a store. Zarr itself is not imported."""
    system, path = filesystem(location)
    if is_zip(location):
        try:
            return Archive(location).holds_store
        except zipfile.BadZipFile:
            return location.lower().endswith(".zarr.zip")
    if not is_web(location):
        return any(system.isfile(f"{path}/{marker}") for marker in ZARR_MARKERS)
    for marker in () if "?" in path else ZARR_MARKERS:
        # A web server may answer any address with a page, so the content must be Zarr's.
        with suppress(OSError), system.open(f"{path}/{marker}", "rb", block_size=0) as file:
            if file.read(64).lstrip().startswith(b"{"):
                return True
    return False
