"""Simulate the paper's design, as Zarr stores or CSV files."""

import argparse
from contextlib import ExitStack
from typing import Any

from dppflow.cli import options
from dppflow.cli.options import whole_number
from dppflow.cli.terminal import print_result, task_bar


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_output(parser, "a folder for X, Y and the true factors B.csv and V.csv")
    parser.add_argument(
        "--format", choices=("zarr", "csv"), default="zarr", help="of X and Y (default: zarr)"
    )
    parser.add_argument(
        "--dtype", choices=("float64", "float32"), default="float64", help="(default: float64)"
    )
    parser.add_argument(
        "--test", type=whole_number(1), metavar="N", help="also N samples as X_test and Y_test"
    )
    options.add_seed(parser)
    options.add_json(parser)
    add = parser.add_argument_group("the design: Y = X B V' + noise").add_argument
    add("-n", "--n", type=whole_number(1), default=100, help="samples (default: 100)")
    add("-p", "--p", type=whole_number(1), default=25, help="predictors (default: 25)")
    add("-m", "--m", type=whole_number(1), default=50, help="responses (default: 50)")
    add("-s", "--s", type=whole_number(0), help="predictors that matter (default: up to 15)")
    add("-k", "--k", type=whole_number(0), help="responses affected (default: up to 25)")
    add("--rank", type=whole_number(0), metavar="R", help="the rank (default: up to 5)")
    add("-b", "--b", type=float, default=0.4, help="the signal's strength (default: 0.4)")
    add("--rho", type=float, default=0.1, help="correlation of adjacent predictors (default: 0.1)")
    add(
        "--noise",
        choices=("gaussian", "t5", "t10", "uniform3"),
        default="gaussian",
        help="of variance 1 (default: gaussian)",
    )
    options.add_cluster(parser)


def run(args: argparse.Namespace) -> int:
    from dppflow.io.atomic import atomic_output
    from dppflow.io.stores.matrix import store_table
    from dppflow.io.writing import write_array, write_csv
    from dppflow.simulation import simulate

    design = _design(args)
    data = simulate(**design, chunks=_chunks(args))
    tables = _tables(data.X, data.Y, "", args.dtype)
    if args.test:
        tables |= _tables(*data.sample(args.test, args.seed), "_test", args.dtype)
    truth = {"B": _truth(data.B, "predictor", "x"), "V": _truth(data.V, "response", "y")}
    folder = args.output.rstrip("/")
    paths = {name: f"{folder}/{name}.{args.format}" for name in tables}
    paths |= {name: f"{folder}/{name}.csv" for name in truth}
    # No file takes its name until all are written.
    with ExitStack() as stack:
        places = {
            name: stack.enter_context(
                atomic_output(path, overwrite=args.overwrite, shared=path.endswith(".zarr"))
            )
            for name, path in paths.items()
        }
        with options.computing(args), task_bar("Simulating"):
            for name, table in tables.items():
                if args.format == "zarr":
                    store_table(table, places[name], name)
                else:
                    write_array(table, places[name], overwrite=False)
        for name, frame in truth.items():
            write_csv(frame, places[name], overwrite=False)
    facts = {
        "Data": "{n:,} samples, {p:,} predictors, {m:,} responses".format(**design),
        "Signal": "rank {rank}, in the first {s:,} predictors and {k:,} responses".format(**design),
        "Saved": ", ".join(paths.values()),
    }
    print_result(args.json, design | {"output": paths}, facts)
    return 0


def _design(args: argparse.Namespace) -> dict[str, Any]:
    s = min(15, args.p) if args.s is None else args.s
    k = min(25, args.m) if args.k is None else args.k
    rank = min(5, s, k) if args.rank is None else args.rank
    given = {name: getattr(args, name) for name in ("n", "p", "m", "b", "rho", "noise")}
    return given | {"s": s, "k": k, "rank": rank, "random_state": args.seed}


def _chunks(args: argparse.Namespace) -> Any:
    import numpy as np

    from dppflow.io.lazy import block_shape, check_shape

    shape = (max(args.n, args.test or 0), max(args.p, args.m))
    check_shape(shape, np.dtype(args.dtype), "The simulation")
    return block_shape(shape)


def _labels(letter: str, count: int, name: str) -> Any:
    import pandas as pd

    return pd.Index([f"{letter}{number}" for number in range(1, count + 1)], name=name)


def _tables(X: Any, Y: Any, suffix: str, dtype: str) -> dict[str, Any]:
    from dppflow.io.table import Table

    samples = _labels("t" if suffix else "s", len(X), "sample")
    return {
        name + suffix: Table(
            values.astype(dtype), name, samples, _labels(name.lower(), values.shape[1], axis)
        )
        for name, values, axis in (("X", X, "predictor"), ("Y", Y, "response"))
    }


def _truth(factor: Any, axis: str, letter: str) -> Any:
    """The non-zero rows of a factor, which are its first."""
    import pandas as pd

    rows = factor[factor.any(axis=1)]
    columns = _labels("component", factor.shape[1], "")
    return pd.DataFrame(rows, index=_labels(letter, len(rows), axis), columns=columns)
