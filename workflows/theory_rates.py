"""Plot DPP's measured loss against the paper's rates, as s, k and the rank grow.

python workflows/theory_rates.py -o rates.png
"""

import argparse
import warnings
from collections.abc import Sequence
from itertools import product
from pathlib import Path

import dask
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

import dppflow
from dppflow.theory import lower_rate, schatten_loss, upper_rate

N, P, M = 400, 200, 300
# The theorem's penalty is so large that only a strong signal survives it. A weak one would
# measure the size of A, whatever the method.
SIGNAL = 20.0
SWEEPS = {
    "s": ([4, 8, 16, 32, 64], {"k": 4, "rank": 2}),
    "k": ([4, 16, 64, 256], {"s": 4, "rank": 2}),
    "rank": ([1, 2, 4, 8, 16], {"s": 32, "k": 32}),
}
NORMS = {2: "Frobenius", 1: "nuclear"}
METHODS = {"DPP": False, "DPP, independent copies": True}


def replicate(sweep: str, size: int, seed: int) -> list[dict[str, object]]:
    """Both estimators' losses on one draw. As in the theorems, they know σ and the rank."""
    design = SWEEPS[sweep][1] | {sweep: size}
    s, k, rank = design["s"], design["k"], design["rank"]
    truth = dppflow.simulate(N, P, M, s=s, k=k, rank=rank, b=SIGNAL, random_state=seed)
    rows = []
    for method, copies in METHODS.items():
        model = dppflow.DPP(
            rank,
            sigma=1.0,
            fit_intercept=False,
            standardize=False,
            independent_copies=copies,
            random_state=seed,
        ).fit(truth.X, truth.Y)
        for q in NORMS:
            known = {"p": P, "m": M, "sigma": N**-0.5, "q": q} | design
            rows.append(
                {"sweep": sweep, "size": size, "method": method, "q": q}
                | {"loss": schatten_loss(model, truth, q)}
                | {"empty": schatten_loss((truth.B[:, :0], truth.V[:, :0]), truth, q)}
                | {"upper": upper_rate(**known), "lower": lower_rate(**known)}
            )
    return rows


def measure(replications: int) -> pd.DataFrame:
    """Mean losses beside the rates, and beside the loss of the empty model."""
    points = [(sweep, size) for sweep, (sizes, _) in SWEEPS.items() for size in sizes]
    tasks = [
        dask.delayed(replicate)(*point, seed)
        for seed, (point, _) in enumerate(product(points, range(replications)))
    ]
    with warnings.catch_warnings(action="ignore", category=dppflow.DPPWarning):
        runs = pd.DataFrame([row for rows in dask.compute(*tasks) for row in rows])
    return runs.groupby(["q", "sweep", "method", "size"], sort=False).mean().reset_index()


def plot(results: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(10, 6), layout="constrained")
    axes = figure.subplots(len(NORMS), len(SWEEPS), sharex="col", sharey="row")
    for ax, (q, sweep) in zip(axes.flat, product(NORMS, SWEEPS), strict=True):
        panel = results[(results["q"] == q) & (results["sweep"] == sweep)]
        for method, line in panel.groupby("method"):
            ax.loglog(line["size"], line["loss"], "o-", label=method)
        ax.loglog(line["size"], line["upper"], "--", color="0.2", label="upper rate")
        ax.loglog(line["size"], line["lower"], ":", color="0.2", label="lower rate")
        sizes, fixed = SWEEPS[sweep]
        ax.set_xticks(sizes, [str(size) for size in sizes])
        ax.xaxis.set_minor_formatter(NullFormatter())
        ax.tick_params(axis="x", which="minor", length=0)
        ax.set_xlabel(f"{sweep}  ({', '.join(f'{key} = {value}' for key, value in fixed.items())})")
        ax.set_ylabel(f"squared {NORMS[q]} loss (q = {q})")
        ax.label_outer()
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("-o", "--output", type=Path, required=True, help="the figure to write")
    parser.add_argument("--overwrite", action="store_true", help="replace output that exists")
    parser.add_argument("--replications", type=int, default=20)
    args = parser.parse_args(argv)
    if args.output.exists() and not args.overwrite:
        parser.error(f"{args.output} exists; pass --overwrite to replace it")
    if not args.output.parent.is_dir():
        parser.error(f"there is no folder {args.output.parent}")
    if args.replications < 1:
        parser.error("--replications must be at least 1")
    results = measure(args.replications)
    plot(results).savefig(args.output, dpi=110)
    ratios = results.assign(ratio=results["loss"] / results["upper"])
    print("Mean loss over the upper rate:")
    print(ratios.groupby(["method", "q", "sweep"])["ratio"].agg(["min", "max"]).round(2))
    share = np.max(results["loss"] / results["empty"])
    print(f"The loss is at most {share:.1%} of the empty model's.")


if __name__ == "__main__":
    main()
