"""A runner that stores each finished pass, and answers from the store when run again.

The folder's manifest holds hashes of the data and the options. Each pass also has a stamp, the
hash of its function and arguments, so a stored result is used only for the very same pass.
"""

import json
import os
import warnings
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from copy import copy
from itertools import count
from pathlib import Path
from typing import Any

from dppflow._version import __version__
from dppflow.core.arrays import Mask
from dppflow.errors import DataError, DPPWarning
from dppflow.io.atomic import atomic_output
from dppflow.runners.checkpoint_format import fingerprint, read_result, write_result
from dppflow.runners.serial import Handle, Runner, T
from dppflow.runners.totals import Parts, Totals

FORMAT, FORMAT_VERSION = "dppflow-checkpoint", 1
MANIFEST = "checkpoint.json"
_WAY_OUT = "Give another folder, or delete this one to start afresh."


class _Postponed:
    """A handle that the runner is asked for only when a pass that is not stored needs it."""

    def __init__(self, stamp: str, make: Callable[[], Handle]) -> None:
        self.checkpoint_stamp = stamp
        self._make: Callable[[], Handle] | None = make
        self._handle: Handle = None

    def handle(self) -> Handle:
        if self._make is not None:
            self._handle, self._make = self._make(), None
        return self._handle


def _handles(args: Sequence[Any]) -> list[Any]:
    return [
        arg.handle() if isinstance(arg, _Postponed) else _handles(arg) if type(arg) is list else arg
        for arg in args
    ]


class Checkpointed(Runner):
    """Wraps another runner. A run may be resumed with any runner and any number of workers.

    Results that a pass should leave on the workers are brought here too, to be stored.
    """

    def __init__(
        self,
        runner: Runner,
        folder: str | os.PathLike[str],
        tables: Sequence[Any],
        identity: Mapping[str, Any],
    ) -> None:
        self._runner, self._folder, self._tables = runner, _checked_folder(folder), tables
        self._numbers = count(1)
        self._diverged = False
        options = {name: fingerprint(value) for name, value in identity.items()}
        stored = _read_manifest(self._folder)
        if stored is not None and (changed := _differing(stored["options"], options)):
            raise DataError(
                f"The checkpoint {folder} was made with other options ({', '.join(changed)}). "
                f"{_WAY_OUT}"
            )
        data = [self._table_stamp(table) for table in tables]
        if stored is None:
            manifest = {"format": FORMAT, "format_version": FORMAT_VERSION}
            manifest |= {"dppflow": __version__, "options": options, "data": data}
            with atomic_output(self._folder / MANIFEST, overwrite=False) as place:
                Path(place).write_text(json.dumps(manifest, indent=1))
        elif stored["data"] != data:
            names = [t.name for t, d in zip(tables, data, strict=True) if d not in stored["data"]]
            raise DataError(
                f"The checkpoint {folder} was made with other data: the values or the chunks of "
                f"{' and '.join(names) or 'the inputs'} differ. {_WAY_OUT}"
            )

    @property
    def memory(self) -> float:
        return self._runner.memory

    def require(self, size: float, what: str) -> None:
        self._runner.require(size, what)

    def here(self) -> Runner:
        local = copy(self)  # its passes take their numbers from the same count
        local._runner = self._runner.here()
        return local

    def share(self, value: Any) -> Handle:
        return _Postponed(fingerprint(value), lambda: self._runner.share(value))

    def keep(self, function: Callable[..., Any], *args: Any) -> Handle:
        stamp = fingerprint((function, args))
        return _Postponed(stamp, lambda: self._runner.keep(function, *_handles(args)))

    def whole(self, matrix: Any) -> Handle:
        return _Postponed(self._matrix_stamp(matrix), lambda: self._runner.whole(matrix))

    def map(
        self, label: str, function: Callable[..., T], calls: Sequence[tuple[Any, ...]]
    ) -> list[T]:
        return self._pass(
            (function, calls),
            lambda: self._runner.map(label, function, [tuple(_handles(args)) for args in calls]),
        )

    def sweep_columns(
        self,
        label: str,
        matrix: Any,
        step: Callable[..., Parts],
        *args: Any,
        only: Mask | None = None,
        wide: bool = False,
        leave: Collection[Hashable] = (),
    ) -> Totals:
        totals = self._pass(
            (self._matrix_stamp(matrix), step, args, only, wide),
            lambda: self._runner.sweep_columns(
                label, matrix, step, *_handles(args), only=only, wide=wide
            ),
        )
        return self.left(totals, leave)

    def sweep_rows(
        self,
        label: str,
        matrices: Sequence[Any],
        step: Callable[..., Parts],
        *args: Any,
        leave: Collection[Hashable] = (),
    ) -> Totals:
        totals = self._pass(
            ([self._matrix_stamp(matrix) for matrix in matrices], step, args),
            lambda: self._runner.sweep_rows(label, matrices, step, *_handles(args)),
        )
        return self.left(totals, leave)

    def digest(self, label: str, matrix: Any) -> str:
        return self._runner.digest(label, matrix)

    def _table_stamp(self, table: Any) -> str:
        values = self.digest(f"Checking {table.name}", table.values)
        return fingerprint((table.shape, table.values.dtype.str, table.missing, values))

    def _matrix_stamp(self, matrix: Any) -> str:
        for index, table in enumerate(self._tables):
            if matrix is table.values:
                return f"table {index}"
        return fingerprint(matrix)

    def _pass(self, work: Any, compute: Callable[[], T]) -> T:
        path, stamp = self._folder / f"pass-{next(self._numbers):04d}.npz", fingerprint(work)
        if path.exists():
            try:
                stored, result = read_result(path)
            except Exception as error:  # zip, NumPy and JSON each have their own errors
                self._warn(f"{path} is damaged ({error})")
            else:
                if stored == stamp:
                    return result
                self._warn(f"{path} is from a fit that took another course")
        result = compute()
        with atomic_output(path, overwrite=True) as place:
            write_result(Path(place), stamp, result)
        return result

    def _warn(self, fault: str) -> None:
        if not self._diverged:
            warnings.warn(f"{fault}, so that pass is run again.", DPPWarning, stacklevel=2)
        self._diverged = True


def _checked_folder(location: str | os.PathLike[str]) -> Path:
    if not isinstance(location, str | os.PathLike) or "://" in str(location):
        raise DataError(f"The checkpoint {location!r} is not a local path. Name a folder.")
    folder = Path(location).expanduser()
    if not folder.exists() or (folder / MANIFEST).exists():
        return folder
    if not folder.is_dir() or any(path.suffix != ".partial" for path in folder.iterdir()):
        raise DataError(f"{location} exists and is not a checkpoint. Name a new or empty folder.")
    return folder


def _read_manifest(folder: Path) -> dict[str, Any] | None:
    if not (folder / MANIFEST).exists():
        return None
    try:
        stored = dict(json.loads((folder / MANIFEST).read_bytes()))
        written = stored["format"], stored["format_version"], stored["dppflow"]
        if written == (FORMAT, FORMAT_VERSION, __version__):
            return {"options": dict(stored["options"]), "data": list(stored["data"])}
    except (ValueError, TypeError, KeyError) as error:
        raise DataError(f"The checkpoint {folder} has a damaged {MANIFEST}. {_WAY_OUT}") from error
    raise DataError(
        f"The checkpoint {folder} was made by dppflow {written[2]} in format {written[1]}, and "
        f"this is {__version__} with format {FORMAT_VERSION}. {_WAY_OUT}"
    )


def _differing(stored: Mapping[str, str], given: Mapping[str, str]) -> list[str]:
    return sorted(name for name in {*stored, *given} if stored.get(name) != given.get(name))
