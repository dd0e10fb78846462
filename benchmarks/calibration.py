"""Does DPPMap keep its stated rate? Exits with 1 on a miss.

    python benchmarks/calibration.py [REFERENCE] [--seed 101] [--runs 8] [--designs NAME ...]

Without REFERENCE it needs nothing but dppflow, and maps that package's own simulated studies. With
it, it maps the designs of REFERENCE/gauntlet.py, which are on real genotypes and real noise.
"""

import argparse
import runpy
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from accuracy import Verdicts, show
from mapping import at_least, at_most

import dppflow

EMPTY = {"components": 0, "cis": 0.0}
SIMULATED: dict[str, dict[str, Any]] = {
    "null, one gene": {"n": 150, "p": 10_000, "m": 1, **EMPTY},
    "null, five genes": {"n": 100, "p": 10_000, "m": 5, **EMPTY},
    "null, 400 genes": {"n": 200, "p": 3000, "m": 400, **EMPTY},
    "null, an image": {"kind": "imaging", "n": 200, "p": 2000, "m": 3000, **EMPTY},
    "one gene": {"n": 500, "p": 5000, "m": 1, "components": 0, "cis": 1.0},
    "ten genes": {"n": 300, "p": 5000, "m": 10, "components": 0, "cis": 0.5},
    "sixty samples": {"n": 60, "p": 2000, "m": 1000, "components": 1},
    "400 genes": {"n": 300, "p": 3000, "m": 400},
    "6,000 samples": {"n": 6000, "p": 2000, "m": 100},
    "an image": {"kind": "imaging", "n": 300, "p": 2000, "m": 3000},
}
LEAST_POWER = {
    **dict.fromkeys(["one_trait", "five_traits", "broad", "correlated", "gap"], 0.9),
    **dict.fromkeys(["thirty_samples", "opposite"], 0.35),
    **dict.fromkeys(["module", "phenome"], 0.85),
    **dict.fromkeys(["thinning", "cross"], 0.93),
    **{"ordinary": 0.57, "two_hotspots": 0.55, "minority": 0.52, "twins": 0.45, "strong": 0.97},
    **{"screen": 0.88, "counts": 0.27},
}


def judged(study: Any, model: dppflow.DPPMap) -> dict[str, float]:
    """A pair is true if its lead has r² of 0.5 with a cause of its response, and its sign."""
    X = pd.DataFrame(np.asarray(study.X.values, float), columns=study.X.columns)
    pairs, sets = model.table("pairs").reset_index(), model.table("sets")
    both = pairs.merge(study.truth, on="response", suffixes=("", "_true"))
    r = np.array([X[a].corr(X[b]) for a, b in both[["predictor", "predictor_true"]].to_numpy()])
    true = both[(r**2 >= 0.5) & (r * both["effect"] * both["effect_true"] > 0)]
    held = true.merge(sets, left_on=["locus", "predictor_true"], right_on=["locus", "predictor"])
    return {
        "false": 1 - true["index"].nunique() / len(pairs) if len(pairs) else 0.0,
        "found": len(true.drop_duplicates(["response", "predictor_true"])),
        "planted": len(study.truth),
        "true": true["index"].nunique(),
        "held": held["index"].nunique(),
    }


def simulated(name: str, seeds: range) -> dict[str, float]:
    studies = (dppflow.simulate_study(**SIMULATED[name], random_state=seed) for seed in seeds)
    runs = pd.DataFrame(
        judged(each, dppflow.DPPMap().fit(each.X, each.Y, covariates=each.covariates))
        for each in studies
    )
    sums = runs.sum().replace(0, np.nan)
    power, sets = sums["found"] / sums["planted"], sums["held"] / sums["true"]
    return {"false": runs["false"].mean(), "power": power, "sets": sets}


def verdicts(table: pd.DataFrame) -> Verdicts:
    """In a null design, the false share is the share of runs that report anything."""
    null = table.index.str.startswith("null")
    if null.any():
        yield at_most("null runs that report anything", table["false"][null].mean(), 0.1)
    if not null.all():
        yield at_most("false share, over the designs", table["false"][~null].mean(), 0.06)
    for name, row in table[~null].iterrows():
        yield at_most(f"{name}, false share", row["false"], 0.15 if name == "opposite" else 0.1)
        if name in LEAST_POWER:
            yield at_least(f"{name}, power", row["power"], LEAST_POWER[name])
        for column, least in (("sets", 0.85), ("intervals", 0.87)):
            if name != "gap" and pd.notna(row.get(column)):
                yield at_least(f"{name}, {column}", row[column], least)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("reference", type=Path, nargs="?")
    parser.add_argument("--seed", type=int, default=101, help="the first (default: 101)")
    parser.add_argument("--runs", type=int, default=8, help="of each design (default: 8)")
    parser.add_argument("--designs", nargs="+", metavar="NAME", help="default: all")
    args = parser.parse_args()
    warnings.simplefilter("ignore", dppflow.DPPWarning)
    seeds, rows = range(args.seed, args.seed + args.runs), {}
    if args.reference is None:
        rows = {name: simulated(name, seeds) for name in args.designs or SIMULATED}
    else:
        tools = runpy.run_path(str(args.reference / "gauntlet.py"))
        for name in args.designs or tools["DESIGNS"]:
            design = tools["DESIGNS"][name]
            plain = tools["summary"](design, seeds, tools["scan"])
            rows[name] = tools["summary"](design, seeds)
            rows[name] |= {f"scan's {key}": plain[key] for key in ("false", "power")}
    table = pd.DataFrame(rows).T
    show("DPPMap at 5%", table.rename_axis("design").reset_index().to_dict("records"))
    missed = [text for text, met in verdicts(table) if not met]
    print("", *(f"- MISSED: {text}" for text in missed), sep="\n")
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
