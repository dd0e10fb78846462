"""Flags that several commands share, each beside the function that acts on it."""

from __future__ import annotations

import argparse
import math
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path, PurePath
from typing import TYPE_CHECKING, Any

from dppflow.errors import DataError

if TYPE_CHECKING:
    from dppflow.io.table import Levels, Table

_IMAGE = re.compile(r"\.(nii|img|hdr|mg[hz]|gii)(\.gz)?$", re.IGNORECASE)


def whole_number(least: int) -> Callable[[str], int]:
    """An argparse type for whole numbers from ``least`` up."""

    def parse(text: str) -> int:
        if not text.strip().isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from {least} up")
        return int(text)

    return parse


def positive_number(text: str) -> float:
    """An argparse type for finite numbers above 0."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number above 0")
    return value


def add_output(parser: argparse.ArgumentParser, what: str, *, required: bool = True) -> None:
    """``-o`` and ``--overwrite``."""
    parser.add_argument("-o", "--output", required=required, metavar="PATH", help=what)
    parser.add_argument("--overwrite", action="store_true", help="replace output that exists")


def refuse_inputs(output: str, *inputs: str | list[str] | None) -> None:
    """Refuse an output that is one of the inputs, holds one or lies inside one."""
    from dppflow.io.filesets import locations_of
    from dppflow.io.options import is_remote, locate

    def place(path: str) -> PurePath:
        location = locate(path)
        return PurePath(location) if is_remote(location) else Path(location).resolve()

    target = place(output)
    for named in (path for each in filter(None, inputs) for path in _several(each)):
        for found in map(place, locations_of(named, named) or ()):
            if found.is_relative_to(target) or target.is_relative_to(found):
                raise DataError(f"The output {output} would alter the input {named}. Name another.")


def _several(paths: str | list[str]) -> list[str]:
    return [paths] if isinstance(paths, str) else paths


def paths_of(paths: str | list[str]) -> Any:
    """What ``dppflow.read`` takes for one path or several, whatever they look like."""
    several = _several(paths)
    return (
        several[0]
        if len(several) == 1
        else [each if "://" in each else Path(each) for each in several]
    )


def add_json(parser: argparse._ActionsContainer) -> None:
    """``--json``."""
    parser.add_argument("--json", action="store_true", help="print the summary as JSON")


def add_seed(parser: argparse.ArgumentParser) -> None:
    """``--seed``."""
    parser.add_argument(
        "--seed", type=whole_number(0), default=0, metavar="N", help="random seed (default: 0)"
    )


def add_cluster(parser: argparse.ArgumentParser) -> None:
    """The flags that ``computing`` acts on."""
    group = parser.add_argument_group("where to compute (default: threads of this process)")
    where = group.add_mutually_exclusive_group()
    where.add_argument(
        "--workers", type=whole_number(1), metavar="N", help="start N local worker processes"
    )
    where.add_argument("--scheduler", metavar="ADDRESS", help="use a running Dask scheduler")
    group.add_argument("--memory-limit", metavar="SIZE", help="memory for each worker, as 1GB")
    group.add_argument("--tls-ca-file", metavar="FILE", help="the cluster's certificate authority")
    group.add_argument("--tls-cert", metavar="FILE", help="this client's certificate")
    group.add_argument("--tls-key", metavar="FILE", help="this client's private key")


@contextmanager
def computing(args: argparse.Namespace) -> Iterator[None]:
    """Work on the cluster that the flags ask for, with progress bars if there is a terminal."""
    from dppflow.runners.dask.cluster import connect
    from dppflow.runners.progress import show_progress

    if args.cluster and (args.workers or args.scheduler):
        raise DataError("This script starts its own cluster. Leave out --scheduler.")
    cluster = args.cluster or connect(
        workers=args.workers,
        memory_limit=args.memory_limit,
        scheduler=args.scheduler,
        tls_ca_file=args.tls_ca_file,
        tls_cert=args.tls_cert,
        tls_key=args.tls_key,
    )
    with cluster, show_progress() if sys.stderr.isatty() else nullcontext():
        yield


def _separator(text: str) -> str:
    return {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)


def _codes(text: str) -> list[str]:
    return text.split(",")


_SWITCH = argparse.BooleanOptionalAction

# The options of dppflow.read, and how each is written as a flag.
_READING: dict[str, dict[str, Any]] = {
    "variable": {"metavar": "NAME", "help": "the array to read from a file that has several"},
    "samples_in": {"metavar": "WHERE", "help": "rows, columns or the name of a dimension"},
    "sep": {"type": _separator, "metavar": "CHAR", "help": "field separator, or tab or space"},
    "decimal": {"metavar": "CHAR", "help": "decimal mark"},
    "encoding": {"metavar": "NAME", "help": "text encoding, as cp1252"},
    "header": {"action": _SWITCH, "help": "the first row names the columns"},
    "ids": {"action": _SWITCH, "help": "the first column names the rows"},
    "id_column": {"metavar": "NAME", "help": "the column that names the rows"},
    "skip": {"type": whole_number(0), "metavar": "N", "help": "lines above the table"},
    "sheet": {"metavar": "NAME", "help": "the sheet of a workbook"},
    "missing": {
        "type": _codes,
        "action": "extend",
        "metavar": "CODES",
        "help": "what marks a missing value, as -9; for several, --missing=-9,-1",
    },
}
_MASK: dict[str, Any] = {"metavar": "IMAGE", "help": "the voxels or vertices to keep of images"}


def add_reading(parser: argparse.ArgumentParser, *inputs: str) -> None:
    """The flags that ``read_input`` acts on: ``--sep``, and ``--x-sep`` for the input ``x``."""
    prefixed = ", ".join(f"--{name}-sep" for name in inputs)
    group = parser.add_argument_group(
        "how to read (default: worked out from each file)",
        f"Each flag can also be given for one input alone: {prefixed}." if inputs else None,
    )
    for option, settings in _READING.items():
        flag = option.replace("_", "-")
        group.add_argument(f"--{flag}", **settings)
        for name in inputs:
            own: dict[str, Any] = settings | {"help": argparse.SUPPRESS, "dest": f"{name}_{option}"}
            if settings.get("action") is _SWITCH:
                off: dict[str, Any] = own | {"action": "store_false", "default": None}
                group.add_argument(f"--{name}-no-{flag}", **off)
            group.add_argument(f"--{name}-{flag}", **own)
    for flag in [f"--{name}-mask" for name in inputs if name in ("x", "y")] or ["--mask"]:
        group.add_argument(flag, **_MASK)
    if "y" in inputs:
        meaning = "the triangles of Y's surface; give it twice for two hemispheres"
        group.add_argument("--y-mesh", action="append", metavar="FILE", help=meaning)


def reading_options(args: argparse.Namespace, name: str) -> dict[str, Any]:
    """The options of ``dppflow.read`` that were given for this input, or else for all."""
    options = {}
    for prefix in ("", f"{name.lower()}_"):
        for option in (*_READING, "mask", "mesh"):
            if (value := getattr(args, prefix + option, None)) is not None:
                options["ids" if option == "id_column" else option] = value
    return options


def read_input(
    args: argparse.Namespace, path: str | list[str], name: str, levels: Levels = ()
) -> Table:
    """Read the input that messages call ``name``, such as X."""
    from dppflow.io.factors import read_with_factors
    from dppflow.io.reading import read

    if name == "X":
        return read_with_factors(paths_of(path), name, levels, **reading_options(args, name))
    settings = reading_options(args, name)
    if (wanted := getattr(args, f"{name.lower()}_columns", None)) is None:
        return read(paths_of(path), name=name, **settings)
    from dppflow.io.choosing import read_columns

    return read_columns(paths_of(path), wanted, name, **settings)


def read_side(args: argparse.Namespace, name: str) -> Any:
    """Read the file of ``--covariates`` or ``--groups``, if one was given."""
    from dppflow.io.choosing import frame_columns
    from dppflow.io.frames import read_frame

    path, wanted = getattr(args, name), getattr(args, f"{name}_columns", None)
    if path is None:
        if wanted is not None:
            raise DataError(f"--{name}-columns chooses from --{name}. Give that too.")
        return None
    frame = read_frame(path, name=name, **reading_options(args, name))
    return frame if wanted is None else frame_columns(frame, wanted)


def add_problem(parser: argparse.ArgumentParser) -> None:
    """X and Y, with the flags that say how to read and match them."""
    parser.add_argument(
        "X",
        nargs="+",
        help="predictors, samples × p: a table, genotypes or another file, or one a chromosome",
    )
    parser.add_argument("Y", help="responses, samples × m; images may be one a sample")
    add_names(parser, "--y-columns", "the columns of Y to use")
    add_covariates(parser)
    parser.add_argument(
        "--groups", metavar="FILE", help="each sample's individual, family or other group"
    )
    add_names(parser, "--groups-columns", "the column of that file to use")
    add_join(parser)
    add_reading(parser, "x", "y", "covariates", "groups")


def add_join(parser: argparse.ArgumentParser) -> None:
    """``--join``."""
    parser.add_argument(
        "--join",
        choices=("exact", "inner"),
        default="exact",
        help="inner: use the samples that all inputs share (default: they must be the same)",
    )


def add_covariates(parser: argparse.ArgumentParser) -> None:
    """``--covariates``."""
    parser.add_argument(
        "--covariates", metavar="FILE", help="unpenalised numbers or categories, as age or batch"
    )
    add_names(parser, "--covariates-columns", "the covariates to use, as age,sex")


def add_names(parser: argparse._ActionsContainer, flag: str, what: str) -> None:
    """A flag that lists columns, with commas between them or a line each in ``@FILE``."""
    meaning = f"{what}; or @FILE, with one a line"
    parser.add_argument(flag, type=_names, action="extend", metavar="NAMES", help=meaning)


def _names(text: str) -> list[str]:
    try:
        listed = Path(text[1:]).read_text().splitlines() if text[:1] == "@" else text.split(",")
    except (OSError, UnicodeError) as error:
        raise argparse.ArgumentTypeError(f"{text[1:]!r} cannot be read ({error})") from None
    return [name.strip() for name in listed if name.strip()]


def share(text: str) -> float:
    """An argparse type for numbers from 0 to 1."""
    with suppress(ValueError):
        if 0 <= float(text) <= 1:
            return float(text)
    raise argparse.ArgumentTypeError(f"{text!r} is not a number from 0 to 1")


def _factors(text: str) -> int | str:
    return text if text == "auto" else whole_number(0)(text)


def add_association(parser: argparse.ArgumentParser, factors: int | str) -> None:
    """The flags that a scan shares with a map."""
    add = parser.add_argument_group("the model").add_argument
    add(
        "--kinship",
        default="auto",
        metavar="HOW",
        help="auto (default): from X, if it holds genotypes; none; predictors: from any X; or a "
        "file of GCTA, KING or PLINK 2, or a square table",
    )
    meaning = f"hidden factors of Y to adjust for: a number, or auto (default: {factors})"
    add("--factors", type=_factors, default=factors, metavar="N", help=meaning)
    add("--maf", type=share, default=0.0, metavar="F", help="the least minor allele frequency")
    add("--dominance", action="store_true", help="also test heterozygotes against the midpoint")
    meaning = "a covariate, or a file of one column, on which effects may depend"
    add("--interaction", metavar="NAME", help=meaning)


def problem_inputs(args: argparse.Namespace) -> tuple[Table, Table, dict[str, Any]]:
    """X, Y and the keywords for ``fit`` or ``read_problem``, from the flags of ``add_problem``."""
    paths = [*_several(args.X), args.Y]
    images = [bool(_IMAGE.search(path)) for path in paths]
    first_y = images.index(True) if images[-1] and not images[0] else len(paths) - 1
    X, Y = read_input(args, paths[:first_y], "X"), read_input(args, paths[first_y:], "Y")
    keywords: dict[str, Any] = {"join": args.join}
    for name in ("covariates", "groups"):
        if (side := read_side(args, name)) is not None:
            keywords[name] = side
    return X, Y, keywords
