"""The time and memory of `dppflow map`, from files to a saved model. Exits with 1 on a miss.

    python benchmarks/mapping_speed.py REFERENCE [--parts whole responses markers workers million]
        [--quick] [--matrixeqtl RSCRIPT] [--tensorqtl PYTHON]

REFERENCE is a folder with data/human_chr13_20/genotypes.bed. The 10,000 responses have ten hidden
factors and five loci of 100 responses each, and are read from a float32 Zarr store. The unit of
time is one float32 XᵀY on all cores. Memory is the largest sum over all the command's processes.
A peer runs if its interpreter is named, and only its scan is timed. Leave the machine quiet.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import zarr
from bed_reader import open_bed, to_bed
from mapping import at_least, at_most
from scale import Verdicts, show
from scale_probes import Row
from speed import HERE, output
from threadpoolctl import threadpool_limits

import dppflow
from dppflow.io.writing import write_array

LOCI, AFFECTED, FACTORS = 5, 100, 10
EFFECT = 0.3  # in deviations of the noise, for one deviation of the genotype
PEER_THRESHOLD = "1e-5"
CORES = len(os.sched_getaffinity(0))


@dataclass(frozen=True)
class Job:
    """The first ``p`` markers of ``source``, and ``m`` responses."""

    source: Path
    p: int
    m: int
    scratch: Path

    @property
    def folder(self) -> Path:
        return self.scratch / f"{self.p}-{self.m}"

    def __str__(self) -> str:
        return f"{self.p:,} → {self.m:,}"


@cache
def prepared(job: Job) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Write the job's files. Returns X, Y and the causes: locus k acts on the kth 100 responses."""
    job.folder.mkdir()
    with open_bed(job.source) as bed:
        X, samples = bed.read(np.s_[:, : job.p], dtype="int8"), bed.iid
        fields = ("sid", "chromosome", "bp_position", "allele_1", "allele_2")
        properties = {name: getattr(bed, name)[: job.p] for name in fields} | {"iid": samples}
    to_bed(job.folder / "genotypes.bed", X, properties)
    rng, n = np.random.default_rng(0), len(X)
    causal = rng.choice(np.flatnonzero(abs(X.mean(axis=0) - 1) < 0.8), LOCI, replace=False)
    Y = rng.standard_normal((n, job.m), np.float32) * 0.6**0.5
    hidden = rng.standard_normal((n, FACTORS), np.float32) * (0.4 / FACTORS) ** 0.5
    Y += hidden @ rng.standard_normal((FACTORS, job.m), np.float32)
    doses = np.repeat(X[:, causal] / X[:, causal].std(axis=0), AFFECTED, axis=1)
    Y[:, : LOCI * AFFECTED] += doses * rng.normal(0, EFFECT, LOCI * AFFECTED)
    order = np.random.default_rng(1).permutation(job.m)
    table = pd.DataFrame(Y[:, order], samples, [f"y{j}" for j in order])
    write_array(table, job.folder / "Y.zarr", overwrite=False)
    return X, Y, causal


def product_seconds(X: np.ndarray, Y: np.ndarray) -> float:
    """For XᵀY, a tile at a time into one buffer. The better of two runs counts."""
    markers, step = np.ascontiguousarray(X.T, np.float32), 2048
    tile, times = np.zeros((step, Y.shape[1]), np.float32), []
    with threadpool_limits(CORES):
        for _run in range(2):
            start = time.perf_counter()
            for first in range(0, len(markers), step):
                block = markers[first : first + step]
                np.matmul(block, Y, out=tile[: len(block)])
            times.append(time.perf_counter() - start)
    return min(times)


def all_cores() -> None:
    """Give the commands the cores that XᵀY has."""
    for library in ("OMP", "OPENBLAS", "MKL"):
        os.environ.pop(f"{library}_NUM_THREADS", None)


def measured(*command: object) -> Row:
    """Run a command, and look at the memory of all its processes ten times a second."""
    peak, start = 0, time.perf_counter()
    with psutil.Popen(list(map(str, command)), stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(each.memory_info().rss for each in family))
            time.sleep(0.1)
        if process.returncode:
            sys.exit(f"This failed: {' '.join(map(str, command))}")
    return {"seconds": time.perf_counter() - start, "MB": round(peak / 1e6)}


def run(command: str, job: Job, output: Path, *flags: object) -> Row:
    prepared(job)
    inputs = job.folder / "genotypes.bed", job.folder / "Y.zarr"
    return measured(sys.executable, "-m", "dppflow", command, *inputs, "-o", output, *flags)


@cache
def mapped(job: Job, workers: int | None = None) -> Row:
    model = job.folder / "model.zarr"
    row = run("map", job, model, "--overwrite", *(["--workers", workers] if workers else []))
    members = zarr.open_group(model, mode="r").members(max_depth=None)
    results = sum(each.nbytes for _, each in members if isinstance(each, zarr.Array))
    return {"job": str(job), **row, "MB of results": round(results / 1e6)} | recovered(job, model)


def recovered(job: Job, model: Path) -> Row:
    """A pair is true if its lead has r² of 0.5 with its response's cause. A locus needs ten."""
    X, _, causal = prepared(job)
    fitted = dppflow.load(model)
    pairs = fitted.table("pairs")
    leads = pd.Index(fitted.feature_names_in_).get_indexer(pairs["predictor"])
    loci = [int(name[1:]) // AFFECTED for name in pairs["response"]]
    true = [
        locus
        for lead, locus in zip(leads, loci, strict=True)
        if locus < LOCI and np.corrcoef(X[:, lead], X[:, causal[locus]])[0, 1] ** 2 >= 0.5
    ]
    found = int(np.sum(np.unique(true, return_counts=True)[1] >= 10))
    return {"loci found": found, "true pairs": len(true), "false pairs": len(pairs) - len(true)}


def all_found(*rows: Row) -> tuple[str, bool]:
    return at_least("planted loci found", min(row["loci found"] for row in rows), LOCI)


def run_whole(job: Job, args: argparse.Namespace) -> Verdicts:
    X, Y, _ = prepared(job)
    unit, ours = product_seconds(X, Y), mapped(job)
    show(f"dppflow map on {len(X)} samples and {CORES} cores", [ours])
    seconds = {"one float32 XᵀY": unit, "dppflow map, file to saved model": ours["seconds"]}
    scan = run("scan", job, job.folder / "scan.parquet", "--p-max", PEER_THRESHOLD)["seconds"]
    seconds[f"dppflow scan --p-max {PEER_THRESHOLD}, file to Parquet"] = scan
    peers = {
        "MatrixEQTL": (args.matrixeqtl, "mapping_matrixeqtl.R"),
        "tensorQTL": (args.tensorqtl, "mapping_tensorqtl.py"),
    }
    X.tofile(job.folder / "X.int8")
    Y.tofile(job.folder / "Y.float32")
    for name, (interpreter, script) in peers.items():
        if interpreter is None:
            continue
        if printed := output(interpreter, HERE / script, job.folder, str(len(X)), PEER_THRESHOLD):
            peer = json.loads(printed.splitlines()[-1])
            below = f"{peer['pairs']:,} pairs below {PEER_THRESHOLD}"
            seconds[f"{name} {peer['version']}, the scan alone ({below})"] = peer["seconds"]
            yield at_least(f"the scan's speed over {name}'s", peer["seconds"] / scan, 6)
        else:
            yield f"{name} runs with {interpreter}", False
    show(str(job), [{"": k, "seconds": s, "over XᵀY": s / unit} for k, s in seconds.items()])
    yield at_most("time over one XᵀY", ours["seconds"] / unit, 1)
    yield at_most("GB in all processes", ours["MB"] / 1000, 2)
    yield all_found(ours)


def growth(what: str, small: Job, large: Job) -> Verdicts:
    """A tenth is allowed on both time and memory, since neither repeats exactly."""
    before, after = mapped(small), mapped(large)
    show(f"Ten times the {what}", [before, after])
    yield at_most(f"time for ten times the {what}", after["seconds"] / before["seconds"], 11)
    beyond = after["MB"] - (after["MB of results"] - before["MB of results"])
    yield at_most(
        f"memory for ten times the {what}, less the added results", beyond / before["MB"], 1.1
    )
    yield all_found(before, after)


def run_responses(job: Job, args: argparse.Namespace) -> Verdicts:
    return growth("responses", job, replace(job, m=10 * job.m))


def run_million(job: Job, args: argparse.Namespace) -> Verdicts:
    few = replace(job, p=job.p // 10)
    show("A million responses", [row := mapped(replace(few, m=100 * job.m))])
    yield at_most("GB in all processes", row["MB"] / 1000, 2)
    yield all_found(row)


def run_markers(job: Job, args: argparse.Namespace) -> Verdicts:
    return growth("markers", replace(job, p=job.p // 10), job)


def run_workers(job: Job, args: argparse.Namespace) -> Verdicts:
    one, two = mapped(job, 1), mapped(job, 2)
    show("One worker and two", [{"workers": 1} | one, {"workers": 2} | two])
    yield at_least("speed of two workers over one", one["seconds"] / two["seconds"], 1.7)
    yield all_found(one, two)


PARTS = {
    "whole": run_whole,
    "markers": run_markers,
    "workers": run_workers,
    "responses": run_responses,
    "million": run_million,
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    add = parser.add_argument
    add("reference", type=Path)
    add("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    add("--quick", action="store_true", help="10,000 → 1,000: a trial, too small for the targets")
    add("--matrixeqtl", metavar="RSCRIPT", help="an Rscript that has MatrixEQTL, and OpenBLAS")
    add("--tensorqtl", metavar="PYTHON", help="a Python that has tensorqtl")
    args = parser.parse_args()
    source = args.reference / "data/human_chr13_20/genotypes.bed"
    if not source.is_file():
        parser.error(f"there is no {source}")
    all_cores()
    verdicts: list[tuple[str, bool]] = []
    with tempfile.TemporaryDirectory() as scratch, open_bed(source) as bed:
        p, m = (10_000, 1_000) if args.quick else (bed.sid_count, 10_000)
        job = Job(source, p, m, Path(scratch))
        mapped(replace(job, p=1_000, m=1_000))  # compiles the kernels
        for part in args.parts:
            verdicts += [(f"{part}, {text}", met) for text, met in PARTS[part](job, args)]
    print("", *(f"- {'met' if met else 'MISSED'}: {text}" for text, met in verdicts), sep="\n")
    return int(not all(met for _, met in verdicts))


if __name__ == "__main__":
    sys.exit(main())
