"""Cross-validate DPP beside TSVD, EEA and iEEA on your data."""

from __future__ import annotations

import argparse
import re
from typing import TYPE_CHECKING

from dppflow.cli import options
from dppflow.cli.terminal import complain, print_json

if TYPE_CHECKING:
    import pandas as pd

_COLUMNS = {
    "r2": ("R2", ".3f"),
    "r2_se": ("s.e.", ".3f"),
    "mean_r2": ("mean R2", ".3f"),
    "rank": ("rank", ".1f"),
    "n_predictors": ("predictors", ",.1f"),
    "n_responses": ("responses", ",.1f"),
    "seconds": ("seconds", ",.2f"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_problem(parser)
    parser.add_argument(
        "--methods",
        type=lambda text: text.replace(",", " ").split(),
        metavar="A,B",
        help="any of default, DPP, DPP.cv, TSVD, EEA, iEEA and tsvd-R (default: all)",
    )
    parser.add_argument(
        "--rank",
        type=options.whole_number(1),
        metavar="R",
        help="one rank for all methods (default: each method's own rule)",
    )
    parser.add_argument(
        "--cv", type=options.whole_number(2), default=5, metavar="K", help="folds (default: 5)"
    )
    parser.add_argument(
        "--tsvd-source",
        metavar="FOLDER",
        help="run tsvd-R from this folder of R files, where the package is not installed",
    )
    options.add_seed(parser)
    options.add_json(parser)
    options.add_cluster(parser)


def run(args: argparse.Namespace) -> int:
    from dppflow.baselines import compare

    with options.computing(args):
        X, Y, keywords = options.problem_inputs(args)
        if args.methods is not None:
            keywords["methods"] = args.methods
        results = compare(
            X,
            Y,
            rank=args.rank,
            cv=args.cv,
            random_state=args.seed,
            tsvd_source=args.tsvd_source,
            **keywords,
        )
    scored = results[results["failure"] == ""]
    if args.json:
        print_json({"folds": args.cv, "methods": results.reset_index().to_dict("records")})
    elif len(scored):
        _print_table(scored, args.cv)
    _print_remarks(results)
    if not len(scored):
        complain("error", "none of the methods could be scored.")
    return 0 if len(scored) else 1


def _print_table(scored: pd.DataFrame, folds: int) -> None:
    table = scored.sort_values("r2", ascending=False, kind="stable")[list(_COLUMNS)]
    for name, (_, style) in _COLUMNS.items():
        table[name] = table[name].map(f"{{:{style}}}".format)
    print(table.to_string(header=[title for title, _ in _COLUMNS.values()], index_names=False))
    print(
        f"\nR2 is over all held-out values of {folds} folds; mean R2 counts each response alike."
        "\nThe other columns are means over the folds' fits."
    )


def _print_remarks(results: pd.DataFrame) -> None:
    """Failures, then each kind of warning once: folds repeat them with other numbers."""
    kinds: dict[str, tuple[str, dict[str, None]]] = {}
    for method, row in results.iterrows():
        if row["failure"]:
            complain("warning", f"{method} has no score. {row['failure']}")
        for note in row["warnings"]:
            kinds.setdefault(re.sub(r"\d[\d,.]*", "", note), (note, {}))[1][str(method)] = None
    for note, methods in kinds.values():
        complain("warning", f"in a fold of {', '.join(methods)}: {note}")
