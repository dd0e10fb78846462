"""Simulate a genetic study in its field's files, or the paper's design."""

import argparse
from contextlib import ExitStack
from typing import Any

from dppflow.cli import options
from dppflow.cli.options import whole_number
from dppflow.cli.terminal import print_result, task_bar
from dppflow.errors import DataError

_PAPER = {
    "n": 100,
    "p": 25,
    "m": 50,
    "b": 0.4,
    "rho": 0.1,
    "noise": "gaussian",
    "format": "zarr",
    "dtype": "float64",
}
_PAPER_ONLY = ("s", "k", "b", "rho", "noise", "format", "dtype", "test", "workers", "scheduler")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_output(parser, "a folder for the data and the truth")
    options.add_seed(parser)
    options.add_json(parser)
    add = parser.add_argument
    add("-n", "--n", type=whole_number(1), help="samples (default: 100; a study, 300)")
    add("-p", "--p", type=whole_number(1), help="predictors (default: 25; a study, 10,000)")
    add("-m", "--m", type=whole_number(1), help="responses (default: 50; a study, 2,000)")
    add(
        "--rank",
        type=whole_number(0),
        metavar="R",
        help="components (default: up to 5; a study, 3)",
    )

    add = parser.add_argument_group("a study, with linked markers and hidden factors").add_argument
    add(
        "--study",
        choices=("eqtl", "imaging"),
        help="PLINK files, with a phenotype BED or NIfTI images",
    )
    add("--family-size", type=whole_number(1), metavar="N", help="siblings a family (default: 1)")

    add = parser.add_argument_group("or else the paper's design: Y = X B V' + noise").add_argument
    add("-s", "--s", type=whole_number(0), help="predictors that matter (default: up to 15)")
    add("-k", "--k", type=whole_number(0), help="responses affected (default: up to 25)")
    add("-b", "--b", type=float, help="the signal's strength (default: 0.4)")
    add("--rho", type=float, help="correlation of adjacent predictors (default: 0.1)")
    add(
        "--noise",
        choices=("gaussian", "t5", "t10", "uniform3"),
        help="of variance 1 (default: gaussian)",
    )
    add("--format", choices=("zarr", "csv"), help="of X and Y (default: zarr)")
    add("--dtype", choices=("float64", "float32"), help="(default: float64)")
    add("--test", type=whole_number(1), metavar="N", help="also N samples as X_test and Y_test")
    options.add_cluster(parser)


def run(args: argparse.Namespace) -> int:
    given = {name: value for name, value in vars(args).items() if value is not None}
    if args.study is None:
        if "family_size" in given:
            raise DataError("--family-size needs --study. Add that, or leave it out.")
        return _paper(argparse.Namespace(**vars(args) | _PAPER | given))
    if name := next((name for name in _PAPER_ONLY if name in given), None):
        raise DataError(f"--{name} is for the paper's design. Leave out either it or --study.")
    return _study(args)


def _study(args: argparse.Namespace) -> int:
    from dppflow.studies.files import write_study
    from dppflow.studies.study import simulate_study

    given = {name: getattr(args, name) for name in ("n", "p", "m", "family_size")}
    given |= {"components": args.rank, "random_state": args.seed}
    study = simulate_study(args.study, **{k: v for k, v in given.items() if v is not None})
    paths = write_study(study, args.output.rstrip("/"), overwrite=args.overwrite)
    (n, p), m = study.X.shape, study.Y.shape[1]
    component = study.truth["component"]
    values = {"n": n, "p": p, "m": m, "rank": component.nunique()}
    values |= {"shared": component.count(), "cis": component.isna().sum()}
    facts = {
        "Data": f"{n:,} samples, {p:,} markers, {m:,} responses",
        "Signal": "{shared:,} shared effects of rank {rank}, {cis:,} cis effects".format(**values),
        "Saved": ", ".join(paths.values()),
    }
    print_result(args.json, values | {"output": paths}, facts)
    return 0


def _paper(args: argparse.Namespace) -> int:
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
