"""Repeat the simulations of the paper's Tables 1 to 3, one Dask task a fit.

    python workflows/paper_tables.py --printed tables.csv --results results.csv

A long run can be made in parts: each adds its rows to --results, and all of them are shown.
"""

import argparse
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import dask
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

import dppflow
from dppflow.baselines import EEA, IEEA, TSVD
from dppflow.theory import schatten_loss


class Setting(NamedTuple):
    table: int
    n: int
    m: int
    p: int
    s: int
    k: int
    r: int
    b: float
    rho: float
    noise: str = "gaussian"


WIDE, TALL = (30, 50, 100, 15, 10, 2), (100, 50, 25, 15, 25, 5)
SETTINGS = [
    *(Setting(1, *WIDE, b, rho) for rho, b in product((0.1, 0.9), (0.5, 1.0))),
    *(Setting(2, *TALL, b, rho) for rho, b in product((0.1, 0.9), (0.2, 0.4))),
    *(Setting(3, *TALL, 0.2, 0.1, noise) for noise in ("t5", "t10", "uniform3")),
]
PLAIN: dict[str, Any] = {"fit_intercept": False, "standardize": False}
METHODS = {
    "DPP": lambda: dppflow.DPP(**PLAIN),
    "DPP.cv": lambda: dppflow.DPPCV(search="paper", **PLAIN),
    "TSVD": lambda: TSVD(**PLAIN),
    "EEA": lambda: EEA(**PLAIN),
    "iEEA": lambda: IEEA(**PLAIN),
    "default": lambda: dppflow.DPPCV(),
}
DECIMALS = {"rank": 2, "prediction": 4, "estimation": 4, "rows": 2, "columns": 2}  # as printed
PRINTED_REPLICATIONS = 50
KEYS = [*Setting._fields, "method"]
SECTION = re.compile(r"(?<=<!-- tables -->\n).*(?=<!-- end of tables -->)", re.DOTALL)


def replicate(setting: Setting, method: str, replication: int) -> dict[str, float]:
    """Fit one method to one draw. Every method gets the same draws, and no two settings do."""
    _, n, m, p, s, k, r, b, rho, noise = setting
    seed = replication * len(SETTINGS) + SETTINGS.index(setting)
    truth = dppflow.simulate(
        n, p, m, s=s, k=k, rank=r, b=b, rho=rho, noise=noise, random_state=seed
    )
    with warnings.catch_warnings(action="ignore", category=dppflow.DPPWarning):
        model = METHODS[method]().fit(truth.X, truth.Y)
    X, Y = truth.sample(n, random_state=seed)
    return {
        "rank": model.rank_,
        "prediction": np.mean((model.predict(X) - Y) ** 2),
        "estimation": schatten_loss(model, truth) / (m * p),
        "rows": model.selected_predictors_.sum(),
        "columns": model.selected_responses_.sum(),
        "warned": bool(model.warnings_),
    }


def measure(setting: Setting, method: str, replications: int, scheduler: Any) -> pd.DataFrame:
    """One row of a table: the means and deviations over the replications."""
    tasks = [dask.delayed(replicate)(setting, method, i) for i in range(replications)]
    runs = pd.DataFrame(dask.compute(*tasks, scheduler=scheduler))
    row = setting._asdict() | {"method": method, "replications": replications}
    for name in DECIMALS:
        row |= {f"{name}_mean": runs[name].mean(), f"{name}_sd": runs[name].std()}
    return pd.DataFrame([row | {"warned": runs["warned"].sum()}])


def merged(parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The rows of all parts in the paper's order. Of two for the same cell, the later stays."""
    rows = pd.concat(parts).drop_duplicates(KEYS, keep="last")
    order = [(*setting, method) for setting in SETTINGS for method in METHODS]
    return pd.DataFrame(order, columns=KEYS).merge(rows, on=KEYS)


def beside(results: pd.DataFrame, printed: pd.DataFrame | None) -> pd.DataFrame:
    """Add the printed means, and z: ours less printed, in standard errors of that difference.

    The error counts both samples and the rounding of the print. The paper has no row for the
    default, which is set beside the printed method with the least estimation error.
    """
    if printed is None:
        return results
    best = printed.loc[printed.groupby(list(Setting._fields))["estimation_mean"].idxmin()]
    printed = pd.concat([printed, best.assign(method="default")])
    both = results.merge(printed, how="left", on=KEYS, suffixes=("", "_printed"))
    for name, decimals in DECIMALS.items():
        variance = (
            both[f"{name}_sd"] ** 2 / both["replications"]
            + both[f"{name}_sd_printed"] ** 2 / PRINTED_REPLICATIONS
            + 10.0 ** (-2 * decimals) / 12
        )
        difference = both[f"{name}_mean"] - both[f"{name}_mean_printed"]
        both[f"{name}_z"] = difference / np.sqrt(variance)
    return both


def label(row: pd.Series) -> str:
    noise = "" if row["noise"] == "gaussian" else f", {row['noise']}"
    return f"{row['table']}: b {row['b']:g}, ρ {row['rho']:g}{noise}"


def cell(row: pd.Series, name: str, *, factor: float = 1, decimals: int | None = None) -> str:
    """Ours / printed (z), or ours ± its deviation where nothing is printed."""
    decimals = DECIMALS[name] if decimals is None else decimals
    ours = f"{factor * row[f'{name}_mean']:.{decimals}f}"
    if pd.isna(row.get(f"{name}_z")):
        return f"{ours} ± {factor * row[f'{name}_sd']:.{decimals}f}"
    printed = factor * row[f"{name}_mean_printed"]
    return f"{ours} / {printed:.{decimals}f} ({row[f'{name}_z']:+.1f})"


def full_table(rows: pd.DataFrame) -> pd.DataFrame:
    cells = {
        (label(row), row["method"]): {"runs": row["replications"], "warned": row["warned"]}
        | {name: cell(row, name) for name in DECIMALS}
        for _, row in rows.iterrows()
    }
    return pd.DataFrame.from_dict(cells, orient="index")


def estimation_table(rows: pd.DataFrame) -> pd.DataFrame:
    cells: dict[str, dict[str, str]] = {}
    for _, row in rows.iterrows():
        text = cell(row, "estimation", factor=1000, decimals=1)
        cells.setdefault(label(row), {})[row["method"]] = text
    return pd.DataFrame.from_dict(cells, orient="index").fillna("not run")


def agreement_table(rows: pd.DataFrame) -> pd.DataFrame:
    """For each method and measure: how it compares with the print over all settings."""
    cells: dict[str, dict[str, str]] = {}
    for (method, group), name in product(rows.groupby("method", sort=False), DECIMALS):
        ratio = np.exp(np.log(group[f"{name}_mean"] / group[f"{name}_mean_printed"]).mean())
        close = (group[f"{name}_z"].abs() <= 3).sum()
        cells.setdefault(str(method), {})[name] = f"{ratio:.2f} ({close} of {len(group)})"
    return pd.DataFrame.from_dict(cells, orient="index")


def markdown(table: pd.DataFrame, corner: str) -> Iterator[str]:
    yield f"| {corner} | {' | '.join(table.columns)} |"
    yield "|---" * (1 + table.shape[1]) + "|"
    for name, row in table.iterrows():
        yield f"| {name} | {' | '.join(row)} |"


def update_page(page: Path, rows: pd.DataFrame) -> None:
    lines = [
        *markdown(estimation_table(rows), "Table: setting"),
        "",
        *markdown(agreement_table(rows), "Method"),
        "",
    ]
    text = SECTION.sub(lambda _: "\n".join(lines), page.read_text(encoding="utf-8"))
    write_whole(page, text)


def write_whole(path: Path, text: str) -> None:
    draft = path.with_name(f".{path.name}.draft")
    draft.write_text(text, encoding="utf-8")
    draft.replace(path)


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--printed", type=Path, metavar="CSV", help="the paper's values, laid out as --results")
    published = [name for name in METHODS if name != "default"]
    add("--methods", nargs="*", choices=METHODS, default=published, help="none: only show")
    add("--tables", nargs="+", type=int, choices=(1, 2, 3), default=[1, 2, 3])
    add("--replications", type=int, default=PRINTED_REPLICATIONS)
    add("--results", type=Path, metavar="CSV", help="keep rows here, replacing those run again")
    add("--resume", action="store_true", help="skip the rows that --results has already")
    add("--page", type=Path, metavar="MD", help="rewrite the tables of docs/paper.md")
    add("--workers", type=int, help="local processes (default: one a core; 1: this process)")
    add("--scheduler", metavar="ADDRESS", help="use a running Dask scheduler")
    args = parser.parse_args(argv)
    if args.replications < 2:
        parser.error("a deviation needs at least 2 replications")
    for path in filter(None, (args.printed, args.page, args.results and args.results.parent)):
        if not path.exists():
            parser.error(f"{path} does not exist")
    if args.page and not (args.printed and SECTION.search(args.page.read_text(encoding="utf-8"))):
        parser.error("--page needs --printed, and a page with the marks of docs/paper.md")
    if not (args.methods or (args.results and args.results.exists())):
        parser.error("there is nothing to show: give --methods, or --results of an earlier run")
    return args


def run(args: argparse.Namespace, scheduler: Any) -> pd.DataFrame:
    parts = [pd.read_csv(args.results)] if args.results and args.results.exists() else []
    done = set(parts[0][[*KEYS, "replications"]].itertuples(index=False)) if parts else set()
    for setting, method in product(SETTINGS, args.methods):
        resumed = args.resume and (*setting, method, args.replications) in done
        if setting.table in args.tables and not resumed:
            parts.append(measure(setting, method, args.replications, scheduler))
            print(f"Table {label(parts[-1].iloc[0])}: {method} done", file=sys.stderr)
            if args.results:
                write_whole(args.results, merged(parts).to_csv(index=False, float_format="%.6g"))
    return merged(parts)


def main(argv: Sequence[str] | None = None) -> None:
    args = parse(argv)
    printed = pd.read_csv(args.printed) if args.printed else None
    if args.scheduler is None and (args.workers == 1 or not args.methods):
        results = run(args, "synchronous")
    else:
        cluster = (
            nullcontext(args.scheduler)
            if args.scheduler
            else LocalCluster(
                n_workers=args.workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
            )
        )
        with cluster as address, Client(address) as client:
            results = run(args, client)
    rows = beside(results, printed)
    if printed is None:
        print("Each cell: mean ± deviation.", full_table(rows).to_string(), sep="\n")
        return
    print("Each cell: ours / printed (their difference in standard errors).")
    print("The default is beside the printed method with the least estimation error.")
    print(full_table(rows).to_string())
    print("\nGeometric mean of ours over printed (settings within 3 standard errors).")
    print(agreement_table(rows).to_string())
    if args.page:
        update_page(args.page, rows)


if __name__ == "__main__":
    main()
