"""Summarise a saved model, or write its tidy tables or images."""

import argparse
import sys
from functools import partial
from typing import Any

from dppflow.cli import options
from dppflow.cli.map import add_rate
from dppflow.cli.terminal import one_line, print_facts, print_json, print_text
from dppflow.errors import DataError

_TABLES = (
    "predictors",
    "responses",
    "components",
    "coefficients",
    "covariates",
    "cv",
    "ranks",
    "sizes",
    "stability",
)
_MAP_TABLES = ("loci", "sets", "pairs", "by_response", "clusters")
_ROWS = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", help="the store that `dppflow fit` or `dppflow map` wrote")
    parser.add_argument(
        "--table",
        choices=_TABLES + _MAP_TABLES,
        metavar="NAME",
        help=f"one of {', '.join(_TABLES)}; of a map also {', '.join(_MAP_TABLES)}",
    )
    add_rate(parser, None, "read a map at this false discovery rate (default: that of the fit)")
    parser.add_argument(
        "--atlas",
        action="append",
        metavar="FILE",
        help="name the clusters' regions by this image; give it twice for two hemispheres",
    )
    parser.add_argument("--labels", metavar="FILE", help="lines of a region's number and its name")
    form = parser.add_mutually_exclusive_group()
    form.add_argument(
        "--csv",
        nargs="?",
        const="-",
        metavar="FILE",
        help="write the table (default: predictors; a map's pairs) to FILE or standard output",
    )
    form.add_argument(
        "--images",
        metavar="FILE",
        help="write the loadings in the format of the images: a map a component, strongest first",
    )
    options.add_json(form)
    parser.add_argument("--overwrite", action="store_true", help="replace a FILE that exists")


def run(args: argparse.Namespace) -> int:
    from dppflow.estimators.loading import load
    from dppflow.model.summary import in_words, summarize
    from dppflow.model.tables import rated

    if args.images and (args.table or args.fdr):
        raise DataError("--images writes no table. Leave out --table and --fdr, or give --csv.")
    model = load(args.model)
    fitted = model._result = rated(model._fitted, args.table, args.fdr)
    is_map = fitted.findings is not None
    if args.atlas or args.labels:
        args.table = args.table or "clusters"
    named = partial(model.table, atlas=args.atlas, labels=args.labels)
    if args.images:
        _write_images(fitted, args)
    elif args.csv is not None:
        _write_csv(named(args.table or ("pairs" if is_map else "predictors")), args)
    elif args.json:
        print_json(named(args.table).to_dict("records") if args.table else summarize(fitted))
    elif args.table:
        _print_table(named(args.table))
    else:
        notes = [("Warning", note) for note in model.warnings_]
        print_facts([*in_words(summarize(fitted)).items(), *notes])
        name = "loci" if is_map else "components"
        if len(table := model.table(name)):
            print()
            _print_table(table, f"--table {name} --csv")
    return 0


def _write_images(fitted: Any, args: argparse.Namespace) -> None:
    from dppflow.core.wording import counted
    from dppflow.io.images.writing import write_images
    from dppflow.model.clusters import space_of

    space = space_of(fitted)
    if not fitted.rank:
        raise DataError(f"{args.model} has no components, so there are no volumes to write.")
    options.refuse_inputs(args.images, args.model)
    names = [f"component {at + 1}" for at in range(fitted.rank)]
    paths = write_images(
        space, fitted.estimate.V, args.images, overwrite=args.overwrite, names=names
    )
    maps = counted(fitted.rank, "map" if space.structures else "volume")
    print_facts([("Saved", f"{' and '.join(paths)} ({maps})")])


def _write_csv(table: Any, args: argparse.Namespace) -> None:
    from dppflow.io.writing import csv_lines, write_csv

    if args.csv == "-":
        sys.stdout.buffer.writelines(line.encode("utf-8", "replace") for line in csv_lines(table))
    else:
        options.refuse_inputs(args.csv, args.model)
        write_csv(table, args.csv, overwrite=args.overwrite)


def _print_table(table: Any, flags: str = "--csv") -> None:
    if table.empty:
        print("The table has no rows.")
        return
    top = table.head(_ROWS).rename(columns=one_line)
    for name in top.select_dtypes(exclude=["floating", "bool"]):
        cells = top[name].astype(object)
        top[name] = cells.map(lambda cell: one_line(str(cell))).where(cells.notna(), "")
    print_text(top.to_string(index=False, float_format="{:.4g}".format, max_colwidth=40))
    if len(table) > _ROWS:
        print(f"{_ROWS} of {len(table):,} rows; {flags} gives them all.")
