"""How well DPPMap maps, beside a pair scan and susieR, as Markdown. Exits with 1 on a miss.

    python benchmarks/mapping.py REFERENCE [--parts mice human null ...] [--seed 101] [--runs 5]

REFERENCE is a folder with planted.py, which plants and scores known effects, and the sets in data/.
"""

import argparse
import json
import runpy
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import rdata
from accuracy import Verdicts, read_set, score, show
from mapping_scan import Scan, pair_scan
from speed import output

import dppflow
from dppflow.cli.options import whole_number
from dppflow.io.problem import Problem, read_problem
from dppflow.model.mapping import NEAR

PLANTED_FACTORS = {"confounded": 15, "cis": 15, "related": 15, "null": 15}  # the scan is told
KNOWN_LOCI = {"ALP": "rs4224852", "HDL": "rs13476237", "Albino": "rs6180537"}
REGION = 1000  # markers
Region = tuple[np.ndarray, np.ndarray, np.ndarray]  # X, y and the causal columns


@dataclass(frozen=True)
class RealSet:
    files: tuple[str, str, str | None]  # X, Y and covariates
    factors: int  # that the scan takes off Y
    related: bool = False


REAL = {
    "geuvadis_chr22": RealSet(("genotypes.bed", "phenotypes.bed.gz", "covariates.txt.gz"), 10),
    "yeast_eqtl_brem": RealSet(("X.csv.gz", "Y.csv.gz", None), 10),
    "hs_mice": RealSet(("genotypes.bed", "traits.csv", "covariates.csv"), 0, related=True),
}


@cache
def planted(reference: Path) -> Any:
    return SimpleNamespace(**runpy.run_path(str(reference / "planted.py")))


def genotypes(args: argparse.Namespace, species: str) -> np.ndarray:
    human = "geuvadis_chr22" if args.chromosome == "22" else "human_chr13_20"
    X = dppflow.read(
        args.reference / "data" / (human if species == "human" else "hs_mice") / "genotypes.bed"
    )
    assert X.sites is not None
    return np.asarray(X.values)[:, (X.sites.chromosome == args.chromosome) | (species == "mice")]


def seeds(args: argparse.Namespace, count: int) -> range:
    return range(args.seed, args.seed + count)


def scan_planted(study: Any, kind: str) -> Scan:
    return pair_scan(
        study.X, study.Y, factors=PLANTED_FACTORS.get(kind, 0), related=kind == "related"
    )


def planted_scores(tools: Any, study: Any, kind: str) -> dict[str, float]:
    start = time.process_time()
    model = dppflow.DPPMap().fit(study.X, study.Y)
    seconds = time.process_time() - start
    scan = scan_planted(study, kind)
    found, total, false = tools.pairs(study, *scan.pairs[["predictor", "response"]].to_numpy().T)
    return tools.score(study, model) | {
        "CPU s": seconds,
        "scan error": tools.error(study, scan.predict(study.X_new)),
        "scan power": found / total,
        "scan false": false,
    }


def run_planted(
    species: str, n: int, most_error: float, least_power: float, args: argparse.Namespace
) -> Verdicts:
    tools, X = planted(args.reference), genotypes(args, species)
    rows = [
        {"kind": kind} | planted_scores(tools, tools.draw(X, kind, seed, n), kind)
        for kind in tools.KINDS
        if kind != "null"
        for seed in seeds(args, args.runs)
    ]
    kinds = pd.DataFrame(rows).groupby("kind", sort=False).mean()
    kinds.loc["related", ["error", "scan error"]] = np.nan  # its truth omits the background
    kinds.loc["mean"] = mean = kinds.mean()
    title = (
        f"Planted on {species}: {n} × {X.shape[1]:,}, means of {args.runs} seeds from {args.seed}"
    )
    show(title, kinds.reset_index().to_dict("records"))
    yield at_most(f"{species}, error", mean["error"], most_error)
    yield at_least(f"{species}, power", mean["power"], least_power)
    yield at_most(f"{species}, false share", mean["false"], 0.07)
    yield at_most(f"{species}, false share of the worst kind", kinds["false"].max(), 0.12)
    yield at_least(f"{species}, credible sets that hold a cause", mean["coverage"], 0.85)


def at_most(what: str, value: float, limit: float) -> tuple[str, bool]:
    return f"{what}: {value:.3g} (at most {limit:g})", bool(value <= limit)


def at_least(what: str, value: float, limit: float) -> tuple[str, bool]:
    return f"{what}: {value:.3g} (at least {limit:g})", bool(value >= limit)


@cache
def real(reference: Path, name: str) -> Problem:
    X, Y, covariates = (file and reference / "data" / name / file for file in REAL[name].files)
    problem = read_problem(X, Y, covariates=covariates, join="inner")
    return replace(problem, X=replace(problem.X, values=np.asarray(problem.X.values)))


def map_real(problem: Problem) -> dppflow.DPPMap:
    covariates = problem.covariates if problem.covariates.size else None
    return dppflow.DPPMap().fit(problem.X, problem.Y, covariates=covariates)


def scan_real(problem: Problem, name: str, windows: list[np.ndarray] | None = None) -> pd.DataFrame:
    return pair_scan(
        problem.X.values,
        np.asarray(problem.Y.values, float),
        factors=REAL[name].factors,
        covariates=problem.covariates,
        related=REAL[name].related,
        windows=windows,
    ).pairs


def by_position(problem: Problem, table: pd.DataFrame) -> pd.DataFrame:
    """One of our tables with the scan's way of naming columns."""
    labels = {"predictor": problem.X.columns, "response": problem.Y.columns}
    return table.assign(
        **{k: pd.Index(v).get_indexer(table[k]) for k, v in labels.items() if k in table}
    )


def run_null(args: argparse.Namespace) -> Verdicts:
    tools, rows = planted(args.reference), []
    for species, n in (("mice", 400), ("human", 280)):
        X = genotypes(args, species)
        for seed in seeds(args, args.null_runs):
            study = tools.draw(X, "null", seed, n)
            ours, scan = dppflow.DPPMap().fit(study.X, study.Y), scan_planted(study, "null")
            rows.append((species, len(ours.table("pairs")) > 0, len(scan.pairs) > 0))
    yield false_alarms("no planted effect", rows)


def run_permuted(args: argparse.Namespace) -> Verdicts:
    """The genotypes change places, so that the responses keep their covariates."""
    rows = []
    for name in REAL:
        problem = real(args.reference, name)
        for seed in seeds(args, args.null_runs):
            values = np.random.default_rng(seed).permutation(problem.X.values)
            mixed = replace(problem, X=replace(problem.X, values=values))
            rows.append(
                (name, len(map_real(mixed).table("pairs")) > 0, len(scan_real(mixed, name)) > 0)
            )
    yield false_alarms("permuted samples", rows)


def false_alarms(what: str, rows: list[tuple[str, bool, bool]]) -> tuple[str, bool]:
    runs = pd.DataFrame(rows, columns=["data", "DPPMap", "scan"])
    groups = runs.groupby("data", sort=False)
    counts = groups.sum().assign(runs=groups.size())
    show(f"Runs that report anything, with {what}", counts.reset_index().to_dict("records"))
    return at_most(f"Share of runs that report anything, with {what}", runs["DPPMap"].mean(), 0.1)


def run_geuvadis(args: argparse.Namespace) -> Verdicts:
    name = "geuvadis_chr22"
    problem = real(args.reference, name)
    markers, genes = problem.X.sites, problem.Y.sites
    assert markers is not None and genes is not None
    near = abs(markers.position[:, None] - genes.position) <= NEAR  # all are on one chromosome
    blind = replace(problem, Y=replace(problem.Y, sites=None))
    found = {
        "DPPMap": by_position(problem, map_real(problem).table("pairs")),
        "DPPMap, without the genes' positions": by_position(
            problem, map_real(blind).table("pairs")
        ),
        "scan": scan_real(problem, name),
        "scan, in 1 Mb windows": scan_real(problem, name, [np.flatnonzero(w) for w in near.T]),
    }
    rows: list[dict[str, Any]] = []
    for method, pairs in found.items():
        cis = near[pairs["predictor"], pairs["response"]]
        counts = {"genes": pairs["response"][cis].nunique(), "pairs": len(pairs)}
        rows.append({"method": method, **counts, "share near": cis.sum() / max(len(cis), 1)})
    show("GEUVADIS: genes with a locus within 1 Mb", rows)
    yield at_least("GEUVADIS, genes with a locus within 1 Mb", rows[0]["genes"], 91)
    yield at_least("GEUVADIS, share of pairs within 1 Mb", rows[0]["share near"], 0.85)


def run_brem(args: argparse.Namespace) -> Verdicts:
    name = "yeast_eqtl_brem"
    problem, (X, Y) = real(args.reference, name), read_set(args, name)
    r = ((X - X.mean(0)) / X.std(0)).T @ ((Y - Y.mean(0)) / Y.std(0)) / len(X)
    strong = np.flatnonzero(-len(X) / 2 * np.log10(1 - np.max(r**2, axis=0)) > 10)
    chromosome = np.array([label.partition("_")[0] for label in pd.Index(problem.X.columns)])
    peaks = pd.Series(chromosome[abs(r[:, strong]).argmax(axis=0)], strong)

    def agreement(pairs: pd.DataFrame) -> float:
        """A gene without any pair counts against."""
        best = pairs.sort_values("z", key=abs, ascending=False).drop_duplicates("response")
        named = pd.Series(chromosome[best["predictor"]], best["response"].to_numpy())
        return float(np.mean(named.reindex(strong) == peaks))

    pairs = by_position(problem, map_real(problem).table("pairs")).eval("z = effect / se")
    scanned, factors = scan_real(problem, name), REAL[name].factors
    ours = score(lambda X, Y, new: dppflow.DPPMap().fit(X, Y).predict(new), X, Y)
    theirs = score(lambda X, Y, new: pair_scan(X, Y, factors=factors).predict(new), X, Y)
    rows = [
        {"method": method, "held-out R²": r2, "pairs": len(found), "agree": agreement(found)}
        for method, r2, found in (("DPPMap", ours, pairs), ("scan", theirs, scanned))
    ]
    what = f"{len(strong)} genes above LOD 10 whose strongest pair is on their peak's chromosome"
    show(f"Brem's yeast (agree: the share of the {what})", rows)
    yield at_least("Brem, held-out R²", ours, 0.09)
    yield at_least(f"Brem, share of the {what}", agreement(pairs), 0.98)


def run_known(args: argparse.Namespace) -> Verdicts:
    """A locus is found if its lead has r² of 0.5 with the known marker, as for planted ones."""
    problem = real(args.reference, "hs_mice")
    assert problem.X.sites is not None
    X, chromosome = problem.X.values, problem.X.sites.chromosome
    known = by_position(
        problem, pd.DataFrame(KNOWN_LOCI.items(), columns=["response", "predictor"])
    )
    found = {
        "DPPMap": by_position(problem, map_real(problem).table("pairs")),
        "scan": scan_real(problem, "hs_mice"),
    }
    rows: list[dict[str, Any]] = []
    for method, pairs in found.items():
        for trait, (response, marker) in zip(KNOWN_LOCI, known.to_numpy(), strict=True):
            leads = pairs["predictor"][pairs["response"] == response].to_numpy()
            r2 = max(
                (np.corrcoef(X[:, marker], X[:, lead])[0, 1] ** 2 for lead in leads), default=0.0
            )
            counts = {"loci": len(leads), "chromosomes": len(set(chromosome[leads]))}
            rows.append(
                {"method": method, "trait": trait, "r² with the known marker": r2, **counts}
            )
    show("The known loci of hs_mice", rows)
    ours, half = rows[: len(KNOWN_LOCI)], len(set(chromosome)) // 2
    least = min(row["r² with the known marker"] for row in ours)
    yield at_least("hs_mice, least r² with a known marker", least, planted(args.reference).LINKED)
    yield at_most(
        "hs_mice, most chromosomes for a trait", max(row["chromosomes"] for row in ours), half
    )


def planted_regions(args: argparse.Namespace) -> Iterator[Region]:
    """One to three common causes in a human region, each with 4% to 15% of the variance."""
    markers = genotypes(args, "human").astype(float)
    for seed in seeds(args, args.regions):
        rng = np.random.default_rng(seed)
        X = markers[:, rng.integers(markers.shape[1] - REGION) + np.arange(REGION)]
        common = np.flatnonzero(abs(X.mean(axis=0) - 1) < 0.9)
        causal = rng.choice(common, rng.integers(1, 4), replace=False)
        shares = rng.uniform(0.04, 0.15, len(causal))
        effects = rng.choice([-1, 1], len(causal)) * np.sqrt(shares) / X[:, causal].std(axis=0)
        yield X, X[:, causal] @ effects + rng.normal(0, np.sqrt(1 - shares.sum()), len(X)), causal


def susie_sets(regions: list[Region]) -> list[list[list[int]]] | None:
    """None if susieR is not installed."""
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{at}.csv") for at in range(len(regions))]
        for path, (X, y, _) in zip(paths, regions, strict=True):
            np.savetxt(path, np.column_stack([y, X]), "%.10g", ",")
        lines = output("Rscript", Path(__file__).with_name("mapping_susie.R"), *paths)
    return None if lines is None else [json.loads(line) for line in lines.splitlines()]


def set_scores(regions: list[Region], found: list[list[list[int]]]) -> dict[str, Any]:
    """A marker that is identical to a cause stands for it."""
    holds, caught = [], 0
    for (X, _, causal), sets in zip(regions, found, strict=True):
        scaled = (X - X.mean(axis=0)) / np.maximum(X.std(axis=0), 1e-12)
        same = (scaled.T @ scaled[:, causal] / len(X)) ** 2 >= 0.999
        holds += [same[members].any() for members in sets]
        caught += same[[marker for members in sets for marker in members]].any(axis=0).sum()
    sizes = sorted(len(members) for sets in found for members in sets)
    return {
        "causes found": f"{caught} of {sum(len(causal) for *_, causal in regions)}",
        "sets": len(sizes),
        "hold a cause": np.mean(holds) if holds else np.nan,
        "median size": f"{np.median(sizes):g}" if sizes else "–",
        "largest": max(sizes, default="–"),
    }


def run_sets(args: argparse.Namespace) -> Verdicts:
    data = rdata.read_rda(args.reference / "data/field_files/N3finemapping.RData")["N3finemapping"]
    X, Y, truth = (np.asarray(data[name]) for name in ("X", "Y", "true_coef"))
    cases = {
        f"N3finemapping, trait {j + 1}": [(X, Y[:, j], truth[:, j].nonzero()[0])] for j in (0, 1)
    }
    cases[f"{args.regions} planted regions"] = list(planted_regions(args))
    rows = []
    for name, regions in cases.items():
        tables = (dppflow.DPPMap().fit(X, y).table("sets") for X, y, _ in regions)
        ours = [list(table.groupby("locus")["predictor"].agg(list)) for table in tables]
        for method, found in (("DPPMap", ours), ("susieR", susie_sets(regions))):
            if found is None:
                print(f"susieR is not installed, or failed on {name}.", file=sys.stderr)
            else:
                rows.append({"data": name, "method": method} | set_scores(regions, found))
    show("95% credible sets for one response", rows)
    coverage = set_scores(regions, ours)["hold a cause"]
    yield at_least("Planted regions, credible sets that hold a cause", coverage, 0.85)


PARTS: dict[str, Any] = {
    "mice": partial(run_planted, "mice", 400, 0.11, 0.55),
    "human": partial(run_planted, "human", 280, 0.17, 0.49),
    "null": run_null,
    "permuted": run_permuted,
    "geuvadis": run_geuvadis,
    "brem": run_brem,
    "known": run_known,
    "sets": run_sets,
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    add, count = parser.add_argument, whole_number(1)
    add("reference", type=Path)
    add("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    add("--seed", type=int, default=101, help="the first (default: 101)")
    add("--runs", type=count, default=5, help="of each kind of planted study (default: 5)")
    add("--null-runs", type=count, default=20, help="of each study without signal (default: 20)")
    add("--regions", type=count, default=50, help="for the credible sets (default: 50)")
    human = [*map(str, range(13, 21)), "22"]
    add("--chromosome", choices=human, default="19", help="the human one (default: 19)")
    args = parser.parse_args()
    if not (args.reference / "planted.py").is_file():
        parser.error(f"{args.reference} has no planted.py")
    warnings.simplefilter("ignore", dppflow.DPPWarning)
    missed = False
    for part in args.parts:
        verdicts = list(PARTS[part](args))
        print("", *(f"- {text}: {'met' if met else 'MISSED'}." for text, met in verdicts), sep="\n")
        missed |= not all(met for _, met in verdicts)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
