"""Summarise a saved model, or write its tidy tables."""

import argparse
import sys
from typing import Any

from dppflow.cli import options
from dppflow.cli.terminal import one_line, print_facts, print_json, print_text

_TABLES = ("predictors", "responses", "components", "coefficients", "covariates", "cv", "stability")
_ROWS = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", help="the store that `dppflow fit` wrote")
    parser.add_argument(
        "--table", choices=_TABLES, metavar="NAME", help=f"one of {', '.join(_TABLES)}"
    )
    form = parser.add_mutually_exclusive_group()
    form.add_argument(
        "--csv",
        nargs="?",
        const="-",
        metavar="FILE",
        help="write the table (default: predictors) to FILE, or else to standard output",
    )
    options.add_json(form)
    parser.add_argument("--overwrite", action="store_true", help="replace a FILE that exists")


def run(args: argparse.Namespace) -> int:
    from dppflow.estimators.loading import load
    from dppflow.model.summary import in_words, summarize

    model = load(args.model)
    if args.csv is not None:
        _write_csv(model.table(args.table or "predictors"), args)
    elif args.json:
        print_json(model.table(args.table).to_dict("records") if args.table else summarize(model))
    elif args.table:
        _print_table(model.table(args.table))
    else:
        notes = [("Warning", note) for note in model.warnings_]
        print_facts([*in_words(summarize(model)).items(), *notes])
        if model.rank_:
            print()
            _print_table(model.table("components"), "--table components --csv")
    return 0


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
    top = top.map(lambda cell: one_line(cell) if isinstance(cell, str) else cell)
    print_text(top.to_string(index=False, float_format="{:.4g}".format, max_colwidth=40))
    if len(table) > _ROWS:
        print(f"{_ROWS} of {len(table):,} rows; {flags} gives them all.")
