"""How accurate the default search is, as Markdown. Exits with 1 if a target is missed.

    python benchmarks/accuracy.py REFERENCE [--parts sims real short hidden units noise level]

REFERENCE is a folder with paper/tables.csv, data/README.md (the recorded peers' scores),
data/SET/{X,Y}.csv.gz, and planted.py, which puts known effects on data/hs_mice's genotypes.
"""

import argparse
import multiprocessing
import runpy
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from accuracy_peers import PEERS
from scipy.io import loadmat
from scipy.stats import binom, gmean

import dppflow

Method = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
Verdicts = Iterator[tuple[str, bool]]

SETTING = ["n", "p", "m", "s", "k", "r", "b", "rho"]
NOISE_SHAPES = [(30, 100, 50), (100, 25, 50), (60, 1000, 10), (60, 50, 1000)]
LEVEL = 0.05


def show(title: str, rows: Sequence[dict[str, Any]]) -> None:
    def cell(value: Any) -> str:
        if isinstance(value, float):
            return "–" if np.isnan(value) else f"{value:.3f}"
        return str(value)

    lines = [list(rows[0]), ["---"] * len(rows[0]), *(map(cell, row.values()) for row in rows)]
    print(f"\n### {title}\n", *(f"| {' | '.join(line)} |" for line in lines), sep="\n", flush=True)


def recovery(selected: np.ndarray, factor: np.ndarray) -> tuple[float, float]:
    """Recall of the true factor's non-zero rows, and the share of the selected that are false."""
    truth = np.count_nonzero(factor, axis=1) > 0
    return selected[truth].mean(), selected[~truth].sum() / max(selected.sum(), 1)


def simulations(args: argparse.Namespace) -> Verdicts:
    printed = pd.read_csv(args.reference / "paper/tables.csv").query("table < 3")
    best = printed.groupby(SETTING, sort=False)["estimation_mean"].min()
    names = ["predictor recall", "predictors false", "response recall", "responses false", "rank"]
    rows = []
    for (n, p, m, s, k, r, b, rho), least in best.items():
        runs = []
        for seed in range(args.seed, args.seed + args.replications):
            data = dppflow.simulate(n, p, m, s=s, k=k, rank=r, b=b, rho=rho, random_state=seed)
            model = dppflow.DPPCV().fit(data.X, data.Y)
            error = np.mean((model.coef_ - data.V @ data.B.T) ** 2)
            of_X = recovery(model.selected_predictors_, data.B)
            of_Y = recovery(model.selected_responses_, data.V)
            runs.append((error / least, *of_X, *of_Y, model.rank_))
        ratio, *rest = np.mean(runs, axis=0)
        setting = {"n × p → m": f"{n} × {p} → {m}", "b": f"{b:g}", "ρ": f"{rho:g}"}
        rows.append(setting | {"error ratio": ratio} | dict(zip(names, rest, strict=True)))
    show(f"Estimation error over the best printed, {args.replications} replications", rows)
    ratio = gmean([row["error ratio"] for row in rows])
    yield f"Geometric mean of the error ratios: {ratio:.3f} (at most 0.66)", ratio <= 0.66


def read_set(args: argparse.Namespace, name: str) -> tuple[np.ndarray, np.ndarray]:
    return read_folder(args.reference / "data" / name)


def read_folder(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    X, Y = (pd.read_csv(folder / f"{M}.csv.gz", index_col=0) for M in "XY")
    kept = Y.notna().any(axis=1).to_numpy()
    return X[kept].fillna(X[kept].mean()).to_numpy(float), Y[kept].to_numpy(float)


def recorded_peers(args: argparse.Namespace) -> dict[str, float]:
    """The column "best peer" of the table in data/README.md, by data set."""
    lines = (args.reference / "data/README.md").read_text(encoding="utf-8").splitlines()
    table = [[cell.strip(" *") for cell in line.split("|")[1:-1]] for line in lines]
    header = next(row for row in table if "best peer" in row)
    rows = [row for row in table if len(row) == len(header)][2:]
    return {row[0]: float(row[header.index("best peer")].replace("−", "-")) for row in rows}


def default(X: np.ndarray, Y: np.ndarray, new: np.ndarray) -> np.ndarray:
    return dppflow.DPPCV().fit(X, Y).predict(new)


def score(method: Method, X: np.ndarray, Y: np.ndarray, *, scaled: bool = True) -> float:
    """Held-out R² of responses scaled to variance one. Sample i is in fold i mod 5."""
    warnings.simplefilter("ignore")
    deviation = np.nanstd(Y, axis=0, ddof=1)
    given, unit = (Y / deviation, 1.0) if scaled else (Y, deviation)
    error = total = 0.0
    for fold in range(5):
        test = np.arange(len(X)) % 5 == fold
        train = given[~test]
        mean = np.nanmean(train, axis=0)
        if method is not default:
            train = np.where(np.isnan(train), mean, train)
        predicted = method(X[~test], train, X[test])
        if np.isnan(predicted).any():
            raise ValueError(f"{method.__name__} predicted NaN.")
        error += np.nansum(((given[test] - predicted) / unit) ** 2)
        total += np.nansum(((given[test] - mean) / unit) ** 2)
    return float(1 - error / total)


def score_within(seconds: float, method: Method, X: np.ndarray, Y: np.ndarray) -> float:
    """NaN if the time runs out."""
    if not seconds:
        return np.nan
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        pool.apply(len, (PEERS,))  # starting up is not the peer's time
        try:
            return pool.apply_async(score, (method, X, Y)).get(seconds)
        except multiprocessing.TimeoutError:
            return np.nan


def beside_peers(args: argparse.Namespace, folder: Path, **known: float) -> dict[str, Any]:
    (X, Y), start = read_folder(folder), time.process_time()
    ours = score(default, X, Y)
    print(f"{folder.name}: {ours:.3f} in {time.process_time() - start:.1f} s", file=sys.stderr)
    peers = {peer: score_within(args.peer_seconds, run, X, Y) for peer, run in PEERS.items()}
    lead = ours - float(np.nanmax([*peers.values(), *known.values()]))
    return {"set": folder.name, "DPPCV()": ours, **peers, **known, "lead": lead}


def other_data(args: argparse.Namespace) -> Verdicts:
    """Sets that the default was not developed on. They have no target, so that none is tuned to."""
    if args.others:
        show("Held-out R² on other sets", [beside_peers(args, each) for each in args.others])
    yield from ()


def real_data(args: argparse.Namespace) -> Verdicts:
    recorded = recorded_peers(args)
    if unknown := set(args.sets or ()) - set(recorded):
        sys.exit(f"No such set: {', '.join(unknown)}. Choose from {', '.join(recorded)}.")
    rows = [
        beside_peers(args, args.reference / "data" / name, recorded=recorded[name])
        for name in args.sets or recorded
    ]
    show(f"Held-out R² (a dash: not finished in {args.peer_seconds:g} s)", rows)
    leads = [row["lead"] for row in rows]
    yield (
        f"Least lead over the best peer: {min(leads):+.3f} (at least −0.005)",
        min(leads) >= -0.005,
    )
    yield f"Mean lead over the best peer: {np.mean(leads):+.3f} (above 0)", sum(leads) > 0


def hidden(args: argparse.Namespace) -> Verdicts:
    planted = runpy.run_path(str(args.reference / "planted.py"))
    genotypes = np.asarray(dppflow.read(next(args.reference.glob("data/hs_mice/*.bed"))).values)
    rows: list[dict[str, Any]] = []
    for kind in ("clean", "confounded", "voxels"):
        runs = []
        for seed in range(args.seed, args.seed + args.studies):
            study, start = planted["draw"](genotypes, kind, seed), time.process_time()
            predicted = default(study.X, study.Y, study.X_new)
            runs.append((planted["error"](study, predicted), time.process_time() - start))
            print(f"{kind} {seed}: {runs[-1][0]:.3f} in {runs[-1][1]:.1f} s", file=sys.stderr)
        error, seconds = np.mean(runs, axis=0)
        rows.append({"noise": kind, "error": error, "CPU seconds": seconds})
    show(f"Planted loci, {args.studies} studies each; the empty model's error is 1", rows)
    error, seconds = max(a["error"] for a in rows), np.mean([a["CPU seconds"] for a in rows])
    yield f"Largest error: {error:.3f} (at most 0.25)", error <= 0.25
    yield f"Mean CPU seconds: {seconds:.1f} (at most 30)", seconds <= 30


def short(args: argparse.Namespace) -> Verdicts:
    def limited(X: np.ndarray, Y: np.ndarray, new: np.ndarray) -> np.ndarray:
        return np.asarray(dppflow.DPPCV(rank=5, max_predictors=25).fit(X, Y).predict(new))

    r2 = score(limited, *read_set(args, "patchseq"))
    yield f"Patch-seq, 25 genes at rank 5: {r2:.3f} (at least 0.396)", r2 >= 0.396
    areas = loadmat(args.reference / "data/v1_v2/sample_data.mat")
    trials = np.arange(len(areas["X"])) // 10
    rank = dppflow.DPPCV(one_se=True).fit(areas["X"], areas["Y_V2"], groups=trials).rank_
    yield f"Dimensions between V1 and V2: {rank} (2 or 3)", rank in (2, 3)


def units(args: argparse.Namespace) -> Verdicts:
    X, Y = read_set(args, "liver_toxicity")
    raw, scaled = score(default, X, Y, scaled=False), score(default, X, Y)
    show("Held-out R² on liver_toxicity", [{"raw responses": raw, "scaled responses": scaled}])
    yield f"Raw less scaled responses: {raw - scaled:+.3f} (within 0.02)", abs(raw - scaled) <= 0.02


def noise_runs(
    shape: tuple[int, int, int], shared: bool, first: int, count: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """X and an unrelated Y, in which three hidden factors may carry half of the variance."""
    for seed in range(first, first + count):
        data = dppflow.simulate(*shape, s=0, k=0, rank=0, rho=0.5, random_state=seed)
        rng = np.random.default_rng(seed)
        hidden = rng.standard_normal((shape[0], 3)) @ rng.standard_normal((3, shape[2]))
        yield data.X, data.Y + shared * hidden / np.sqrt(3)


def rates(args: argparse.Namespace, count: int, event: Callable[..., bool]) -> list[dict[str, Any]]:
    """How often something happens under each kind of noise, with fresh seeds for every shape."""
    rows = []
    for index, shape in enumerate(NOISE_SHAPES):
        row: dict[str, Any] = {"n × p → m": "{} × {} → {}".format(*shape)}
        for kind in ("independent", "correlated"):
            runs = noise_runs(shape, kind == "correlated", args.seed + index * count, count)
            row[kind] = float(np.mean([event(X, Y) for X, Y in runs]))
        rows.append(row)
    return rows


def noise(args: argparse.Namespace) -> Verdicts:
    rows = rates(args, args.replications, lambda X, Y: dppflow.DPPCV().fit(X, Y).rank_ == 0)
    show(f"Share of empty models on pure noise, {args.replications} runs a cell", rows)
    for kind in ("independent", "correlated"):
        share = np.mean([row[kind] for row in rows])
        yield f"Empty models on {kind} noise: {share:.3f} (at least 0.95)", share >= 0.95


def level(args: argparse.Namespace) -> Verdicts:
    count = 10 * args.replications
    rows = rates(
        args, count, lambda X, Y: dppflow.permutation_test(X, Y, n_permutations=99).p_value <= LEVEL
    )
    show(f"Share of p-values up to {LEVEL} on pure noise, {count} runs a cell", rows)
    most = binom.ppf(0.99, count * len(rows), LEVEL) / (count * len(rows))
    for kind in ("independent", "correlated"):
        share = np.mean([row[kind] for row in rows])
        limit = f"an exact test stays within {most:.3f} 99 times in 100"
        yield f"Rejections on {kind} noise: {share:.3f} ({limit})", share <= most


PARTS = {
    "sims": simulations,
    "real": real_data,
    "others": other_data,
    "short": short,
    "hidden": hidden,
    "units": units,
    "noise": noise,
    "level": level,
}


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("reference", type=Path)
    add("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    add("--sets", nargs="+", help="the real data sets to score (default: all)")
    add("--others", nargs="+", type=Path, help="further folders, each with {X,Y}.csv.gz")
    add("--replications", type=int, default=50, help="of each simulation (default: 50)")
    add("--studies", type=int, default=2, help="of each kind with planted loci (default: 2)")
    add("--peer-seconds", type=float, default=30, help="for a peer on a set; 0 runs none")
    add("--seed", type=int, default=0, help="of the first replication")
    add("--quick", action="store_true", help="2 replications, one small set and 5 s for a peer")
    if parser.parse_args().quick:
        parser.set_defaults(replications=2, studies=1, sets=["mice_spls"], peer_seconds=5)
    args = parser.parse_args()
    if args.replications < 1:
        parser.error("--replications must be at least 1")
    if not (args.reference / "paper/tables.csv").is_file():
        parser.error(f"{args.reference} has no paper/tables.csv")
    return args


def main() -> int:
    args = parse()
    warnings.simplefilter("ignore", dppflow.DPPWarning)
    missed = False
    for part in args.parts:
        verdicts = list(PARTS[part](args))
        print("", *(f"- {text}: {'met' if met else 'MISSED'}." for text, met in verdicts), sep="\n")
        missed |= not all(met for _, met in verdicts)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
