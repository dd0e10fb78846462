"""The command line. Each command is a module with ``add_arguments`` and ``run``.

A command imports the numerical libraries inside ``run``, so that ``--help`` answers at once.
"""

import argparse
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from importlib import import_module
from typing import Any, NoReturn

from dppflow._version import __version__
from dppflow.cli.startup import hasten
from dppflow.cli.terminal import complain
from dppflow.errors import DataError, DPPWarning

_COMMANDS = (
    "map",
    "scan",
    "fit",
    "predict",
    "show",
    "report",
    "export",
    "convert",
    "simulate",
    "compare",
    "calcium",
    "doctor",
)


class _Terminated(KeyboardInterrupt):
    """SIGTERM, which unwinds as Ctrl-C does: clusters close and partial output goes."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        complain("error", f"{message}. See `{self.prog} --help`.")
        raise SystemExit(2)


def main(
    argv: Sequence[str] | None = None, cluster: AbstractContextManager[Any] | None = None
) -> int:
    """Run a command and return its exit status. A failure is one line on standard error.

    ``cluster`` takes the place of one that flags would ask for. It is entered once the inputs
    have been opened.
    """
    args = _parser().parse_args(argv)
    args.cluster, args.owns_process = cluster, argv is None
    if args.owns_process:
        hasten()
    try:
        with _terminable(), _plain_warnings():
            status = args.run(args)
            sys.stdout.flush()
            return int(status)
    except _Terminated:
        complain("error", "terminated before the work was finished.")
        return 143
    except KeyboardInterrupt:
        complain("error", "interrupted before the work was finished.")
        return 130
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python would complain again when it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except Exception as error:
        if os.environ.get("DPPFLOW_DEBUG"):
            raise
        complain("error", _described(error))
        return 1


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="dppflow",
        description="Regress many responses on many predictors, with a coefficient matrix of low "
        "rank that selects both.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"dppflow {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in _COMMANDS:
        module = import_module(f"{__name__}.{name}")
        summary = (module.__doc__ or "").partition("\n")[0]
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def _described(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return f"out of memory. {error} Convert large inputs with `dppflow convert` first."
    if isinstance(error, DataError | OSError | ImportError) and str(error):
        return str(error)
    return f"{type(error).__name__}: {error} (set DPPFLOW_DEBUG=1 to see where)"


@contextmanager
def _terminable() -> Iterator[None]:
    def terminate(*_: Any) -> NoReturn:
        raise _Terminated

    def send_again(lost: Any) -> None:
        """Python drops what a finaliser raises, and Dask's futures run many of those."""
        if not issubclass(lost.exc_type, KeyboardInterrupt) or os.name != "posix":
            return report(lost)
        number = signal.SIGTERM if lost.exc_type is _Terminated else signal.SIGINT
        threading.Timer(0.1, signal.pthread_kill, (threading.main_thread().ident, number)).start()

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, terminate)
    report, sys.unraisablehook = sys.unraisablehook, send_again
    try:
        yield
    finally:
        sys.unraisablehook = report
        signal.signal(signal.SIGTERM, previous)


@contextmanager
def _plain_warnings() -> Iterator[None]:
    seen: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            complain("warning", str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always", DPPWarning)
        warnings.showwarning = show
        yield
