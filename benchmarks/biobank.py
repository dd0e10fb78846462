"""The map and the scan of a cohort with relatives and populations. Exits with 1 on a miss.

    python benchmarks/biobank.py REFERENCE FOLDER [--parts map null scan plink samples workers]

REFERENCE/cohort.py makes the studies, of 24,000 markers and 300 responses, and scores the maps.
They are kept in FOLDER for the next run. The unit of time is one float32 XᵀY on all cores.
"""

import argparse
import runpy
import shutil
import sys
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import zarr
from mapping import at_least, at_most
from mapping_speed import all_cores, measured, product_seconds
from scale import Verdicts, show
from scipy.stats import chi2

import dppflow

N, P, M = 50_000, 24_000, 300
DPPFLOW = sys.executable, "-m", "dppflow"


@dataclass(frozen=True)
class Cohorts:
    reference: Path
    folder: Path

    @property
    def tools(self) -> dict[str, Any]:
        return runpy.run_path(str(self.reference / "cohort.py"))

    def made(self, n: int = N, kind: str = "proteins") -> Path:
        if not ((folder := self.folder / f"{kind}-{n}") / "truth.npz").exists():
            self.tools["make"](folder, n, P, M, 101, kind)
        return folder


def run(command: str, folder: Path, *flags: object) -> dict[str, Any]:
    inputs = folder / "genotypes.bed", folder / "Y.zarr"
    output = folder / ("model.zarr" if command == "map" else "scan.parquet")
    return measured(*DPPFLOW, command, *inputs, "-o", output, "--overwrite", *flags)


@cache
def unit() -> float:
    """A twelfth of the product, scaled up."""
    rng = np.random.default_rng(0)
    return 12 * product_seconds(*(rng.random((N, k), np.float32) for k in (P // 12, M)))


@cache
def mapped(cohorts: Cohorts, n: int = N, *flags: object) -> dict[str, Any]:
    row = {"samples": n} | run("map", folder := cohorts.made(n), *flags)
    return row | cohorts.tools["score"](folder, dppflow.load(folder / "model.zarr").table("pairs"))


def run_map(cohorts: Cohorts) -> Verdicts:
    row = mapped(cohorts)
    show("The map", [row | {"over XᵀY": row["seconds"] / unit()}])
    yield at_least("true pairs", row["true_pairs"], 12_000)
    yield at_least("causes found", row["loci"] / row["of"], 0.85)
    yield at_most("false share", row["false"], 0.07)
    yield at_most("time over one XᵀY", row["seconds"] / unit(), 8)
    yield at_most("GB", row["MB"] / 1000, 3)


def run_null(cohorts: Cohorts) -> Verdicts:
    run("map", folder := cohorts.made(kind="null"))
    yield at_most("pairs", len(dppflow.load(folder / "model.zarr").table("pairs")), 0)


def run_scan(cohorts: Cohorts) -> Verdicts:
    row = run("scan", folder := cohorts.made(kind="null"))
    p = pd.read_parquet(folder / "scan.parquet", columns=["p"])["p"]
    inflation, tail = chi2.isf(p.median(), 1) / chi2.median(1), (p < 1e-4).mean() / 1e-4
    show("All pairs, with no effects", [row | {"over XᵀY": row["seconds"] / unit()}])
    yield at_most("median χ² off theory", abs(inflation - 1), 0.015)
    yield at_most("share below 1e-4, over that expected", tail, 1.3)
    yield at_most("time over one XᵀY", row["seconds"] / unit(), 10)
    yield at_most("GB", row["MB"] / 1000, 3)


def run_plink(cohorts: Cohorts) -> Verdicts:
    ours = run("scan", folder := cohorts.made(), "--p-max", 1e-5)["seconds"]
    traits = pd.DataFrame(zarr.open_array(folder / "Y.zarr", mode="r")[:]).add_prefix("y")
    traits.rename("p{}".format).to_csv(folder / "Y.tsv", sep="\t", index_label="#IID")
    (output := folder / "plink").mkdir(exist_ok=True)
    inputs = "--bfile", folder / "genotypes", "--pheno", folder / "Y.tsv"
    flags = "--glm", "allow-no-covars", "--pfilter", 1e-5, "--out", output / "glm"
    theirs = measured("plink2", *inputs, *flags)["seconds"]
    shutil.rmtree(output)
    show("Pairs below 1e-5", [{"dppflow scan": ours, "plink2 --glm": theirs}])
    yield at_least("speed over PLINK 2's", theirs / ours, 10)


def run_samples(cohorts: Cohorts) -> Verdicts:
    small, large = mapped(cohorts, 20_000), mapped(cohorts, 200_000)
    show("Ten times the samples", [small, large])
    yield at_most("time for ten times the samples", large["seconds"] / small["seconds"], 12)
    yield at_most("GB", large["MB"] / 1000, 6)


def run_workers(cohorts: Cohorts) -> Verdicts:
    one, two = (mapped(cohorts, N, "--workers", count) for count in (1, 2))
    show("One worker and two", [{"workers": 1} | one, {"workers": 2} | two])
    yield at_least("speed of two workers over one", one["seconds"] / two["seconds"], 1.7)


PARTS = {
    "map": run_map,
    "null": run_null,
    "scan": run_scan,
    "plink": run_plink,
    "samples": run_samples,
    "workers": run_workers,
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("reference", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    args, missed = parser.parse_args(), False
    all_cores()
    for part in args.parts:
        for text, met in PARTS[part](Cohorts(args.reference, args.folder)):
            print(f"- {'met' if met else 'MISSED'}: {part}, {text}", flush=True)
            missed |= not met
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
