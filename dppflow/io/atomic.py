"""Outputs that appear whole or not at all, on disk or at a URL."""

import atexit
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from dppflow.errors import DataError
from dppflow.io.options import FULL_DISK, ZARR_MARKERS, filesystem, is_remote, locate, option

SCAN_MARKER = "_dppflow_scan.json"  # in a folder that a scan wrote. Parquet's readers skip it.
_METADATA = (SCAN_MARKER, *ZARR_MARKERS, ".zmetadata", ".zattrs")

Location = str | os.PathLike[str]


def check_output(path: Location, *, overwrite: bool) -> None:
    """Refuse an output that could not be written, or that would destroy something."""
    location = locate(path)
    system, inner = filesystem(location)
    system.invalidate_cache()
    if system.exists(inner):
        if system.isdir(inner) and system.ls(inner) and not _is_store(system, inner):
            raise DataError(
                f"{path} is a folder that is not a Zarr store, and is never overwritten. Name a "
                "new file or store."
            )
        if not overwrite:
            raise DataError(
                f"{path} already exists. Choose another name, or pass {option('overwrite', True)}."
            )
    if is_remote(location):
        return
    target = Path(location).resolve()
    if target.exists() and not (target.is_file() or target.is_dir()):
        raise DataError(f"{path} is a device or a pipe. Name a file.")
    folder = next(parent for parent in target.parents if parent.exists())
    if not folder.is_dir():
        raise DataError(f"Cannot write {path}: {folder} is a file, not a folder.")
    if not os.access(folder, os.W_OK | os.X_OK):
        raise DataError(f"Cannot write {path}: you may not write in {folder}.")


def _is_store(system: Any, path: str) -> bool:
    return any(system.isfile(f"{path}/{marker}") for marker in (*ZARR_MARKERS, SCAN_MARKER))


@contextmanager
def atomic_output(path: Location, *, overwrite: bool, shared: bool = False) -> Iterator[str]:
    """Give a place to write a file or a store, which becomes ``path`` if the block succeeds.

    The place is a local path that ends in the output's name. With ``shared``, the place for a URL
    is a URL beside it, which workers on other machines can write to.
    """
    check_output(path, overwrite=overwrite)
    location = locate(path)
    try:
        with _remote(location, shared) if is_remote(location) else _local(location) as place:
            yield place
            check_output(path, overwrite=overwrite)
    except OSError as error:
        if error.errno not in FULL_DISK:
            raise
        raise OSError(
            error.errno,
            f"Cannot write {path}: {os.strerror(error.errno)}. Nothing was replaced. Free some "
            "space, or write elsewhere.",
        ) from error


@contextmanager
def _local(location: str) -> Iterator[str]:
    target = Path(location).resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    staging = Path(tempfile.mkdtemp(".partial", f".{target.name[:100]}.", target.parent))
    new, previous = staging / Path(location).name, staging.with_suffix(".previous")
    try:
        yield str(new)
        if new.is_file():
            with new.open("r+b") as file:
                os.fsync(file.fileno())  # some file systems report a full disk only now
        if target.exists() and (target.is_dir() or new.is_dir()):
            target.rename(previous)
        new.replace(target)
    except BaseException:
        # Writers that are still running can bring the folder back. They have ended by exit.
        atexit.register(shutil.rmtree, staging, ignore_errors=True)
        raise
    finally:
        if previous.exists() and not target.exists():
            previous.rename(target)
        elif previous.exists():
            previous.rename(staging / previous.name)
        shutil.rmtree(staging, ignore_errors=True)


@contextmanager
def _remote(location: str, shared: bool) -> Iterator[str]:
    system, target = filesystem(location)
    suffix = f".{uuid.uuid4().hex[:8]}"
    staging = f"{target}{suffix}.partial"
    try:
        if shared:
            yield f"{location}{suffix}.partial"
        else:
            with tempfile.TemporaryDirectory() as folder:
                place = Path(folder, location.rpartition("/")[2])
                yield str(place)
                system.put(str(place), staging, recursive=place.is_dir())
        _publish(system, staging, target, f"{target}{suffix}.previous")
    finally:
        with suppress(OSError):
            _remove(system, staging)


def _publish(system: Any, staging: str, target: str, previous: str) -> None:
    """Object stores cannot rename, so the old output is kept aside until the new one is whole."""
    system.invalidate_cache()
    if system.isfile(staging) and not system.isdir(target):
        system.cp_file(staging, target)
        return
    replacing = system.exists(target)
    try:
        if replacing:
            _copy(system, target, previous)
    except BaseException:
        _remove(system, previous)
        raise
    try:
        _remove(system, target)
        _copy(system, staging, target)
    except BaseException:
        _remove(system, target)
        if replacing:
            _copy(system, previous, target)
            _remove(system, previous)
        raise
    _remove(system, previous)


def _in_stages(system: Any, root: str) -> list[list[str]]:
    """A store's keys: chunks, then metadata from the leaves up. Without the last it won't open."""
    system.invalidate_cache()
    stages: dict[float, list[str]] = {}
    for key in system.find(root):
        depth = key.count("/") if key.rpartition("/")[2] in _METADATA else float("inf")
        stages.setdefault(-depth, []).append(key)
    return [stages[depth] for depth in sorted(stages)]


def _copy(system: Any, source: str, target: str) -> None:
    for keys in _in_stages(system, source):
        system.copy(keys, [target + key.removeprefix(source) for key in keys], on_error="raise")


def _remove(system: Any, root: str) -> None:
    for keys in reversed(_in_stages(system, root)):
        system.rm(keys)
