"""Clusters on real noise: their error, their power beside nilearn, and a whole brain's cost.

    python benchmarks/imaging.py REFERENCE [--parts null regions whole] [--runs N] [--without-map]

REFERENCE is a folder with data/fmri_contrasts and data/human_chr13_20. Times are CPU seconds on one
thread. With --without-map the search for clusters runs alone, and makes all the proposals.
Exits with 1 on a miss.
"""

import argparse
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
import pandas as pd
from bed_reader import open_bed
from mapping import at_least, at_most
from nilearn.maskers import NiftiMasker
from nilearn.mass_univariate import permuted_ols
from scale import Verdicts, apart, show
from scipy import ndimage, stats
from threadpoolctl import threadpool_limits

import dppflow
from dppflow.core.clusters.record import LEVEL, Clusters
from dppflow.io.problem import read_problem
from dppflow.methods.clusters.fit import find_clusters
from dppflow.routes.pairs.opening import open_study
from dppflow.runners.serial import Runner

# Balls: a radius in voxels, and an effect in deviations of the noise for one of the predictor.
BALLS = ((2, 1.2), (2, 0.9), (3, 1.0), (3, 0.7), (5, 0.8), (5, 0.6), (8, 0.7), (8, 0.5))
MARKERS, VOXELS, PERMUTATIONS = 1000, 200_000, 200


def fitted(X: Any, Y: Any, without_map: bool, seed: int = 0) -> tuple[Clusters, Any]:
    """The clusters, and the map's pairs if it was made."""
    if without_map:
        study = open_study(Runner(), read_problem(X, Y))
        clusters, pairs = find_clusters(study, np.arange(0), seed), None
    else:
        model = dppflow.DPPMap(random_state=seed).fit(X, Y)
        clusters, pairs = model._fitted.clusters, model.table("pairs")
    assert clusters is not None
    return clusters, pairs


def contrasts(args: argparse.Namespace) -> tuple[Any, Path]:
    folder = args.reference / "data/fmri_contrasts"
    return dppflow.read(
        folder / "images.nii.gz", mask=folder / "mask.nii.gz"
    ), folder / "mask.nii.gz"


def null(args: argparse.Namespace) -> Verdicts:
    """In turn: a normal predictor, two unequal groups, five skewed predictors, and real markers."""
    Y, rows = contrasts(args)[0], []
    n, runs = Y.shape[0], args.runs or 100
    with open_bed(args.reference / "data/human_chr13_20/genotypes.bed") as bed:
        for run in range(runs):
            rng = np.random.default_rng(run)
            people, first = (
                rng.permutation(bed.iid_count)[:n],
                rng.integers(bed.sid_count - MARKERS),
            )
            kind, X = (
                ("normal", rng.normal(size=(n, 1))),
                ("groups", 1.0 * (rng.permutation(n)[:, None] < n // 4)),
                ("skewed", rng.lognormal(size=(n, 5))),
                ("markers", bed.read(np.s_[people, first : first + MARKERS])),
            )[run % 4]
            found = fitted(X, Y, args.without_map, run)[0]
            rows.append({"X": kind, "false": (found.regions.p_fwe <= LEVEL).any()})
    counts = pd.DataFrame(rows).groupby("X", sort=False)["false"].agg(runs="size", false="sum")
    show("Null runs with a cluster", counts.reset_index().to_dict("records"))
    limit = stats.binom.isf(0.05, runs, LEVEL)
    yield at_most("runs with a false cluster", counts["false"].sum(), limit)


def planted(places: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Balls × voxels, no two of which touch."""
    balls, free = [], np.ones(len(places), dtype=bool)
    for radius, _ in reversed(BALLS):
        distances = np.linalg.norm(places - rng.choice(places[free]), axis=1)
        balls.append(distances <= radius)
        free &= distances > 2 * radius + 2
    return np.array(balls[::-1])


def regions(args: argparse.Namespace) -> Verdicts:
    """A ball is found if a voxel of it is significant, and a cluster is false if it meets none."""
    (Y, mask), rows = contrasts(args), []
    masker = NiftiMasker(mask, standardize=None).fit()
    for run in range(args.runs or 3):
        rng = np.random.default_rng(run)
        x, balls = stats.zscore(rng.normal(size=(Y.shape[0], 1))), planted(Y.space.indices, rng)
        effects = np.array([effect * rng.choice([-1, 1]) for _, effect in BALLS]) @ balls
        values = Y.values + x * effects * Y.values.std(axis=0)
        start = time.process_time()
        found, pairs = fitted(x, Y.with_values(values), args.without_map, run)
        middle = time.process_time()
        peer = permuted_ols(
            x, values, n_perm=PERMUTATIONS, random_state=run, masker=masker, tfce=True
        )
        for method, voxels, seconds in (
            ("dppflow", found.maps.cluster.any(axis=0), middle - start),
            ("nilearn", peer["logp_max_tfce"][0] >= -np.log10(LEVEL), time.process_time() - middle),
        ):
            labels, count = ndimage.label(Y.space.volumes(1.0 * voxels))
            met = np.unique(labels.ravel()[Y.space.voxels][voxels & (effects != 0)])
            rows.append(
                {
                    "method": method,
                    "regions found": (balls & voxels).any(axis=1).sum(),
                    "false clusters": count - len(met),
                    "seconds": seconds,
                }
            )
        if pairs is not None:
            true = Y.space.volumes(effects)[tuple(pairs[[*"ijk"]].to_numpy(int).T)] != 0
            rows[-2] |= {"false share of pairs": np.sum(~true) / max(len(true), 1)}
    means = pd.DataFrame(rows).groupby("method").mean()
    show(f"Of {len(BALLS)} regions, in the mean run", means.reset_index().to_dict("records"))
    ours, theirs = means.loc["dppflow"], means.loc["nilearn"]
    yield at_least("regions found", ours["regions found"], theirs["regions found"])
    yield at_most("time over nilearn's", ours["seconds"] / theirs["seconds"], 1)
    if not args.without_map:
        yield at_most("false share of pairs", ours["false share of pairs"], 0.06)


def whole_brain(source: Path, folder: Path) -> tuple[np.ndarray, float]:
    """Write smooth images in which three markers have a ball each. Gives those, and XᵀY's time."""
    rng, shape = np.random.default_rng(0), (72, 88, 72)
    with open_bed(source) as bed:
        X = bed.read(dtype="int8")
    causal = rng.choice(np.flatnonzero(abs(X.mean(axis=0) - 1) < 0.6), 3, replace=False)
    places = np.moveaxis(np.indices(shape), 0, -1)
    depth = np.linalg.norm(places / shape - 0.5, axis=-1)
    mask = depth.ravel().argsort().argsort().reshape(shape) < VOXELS
    volumes = np.empty((*shape, len(X)), np.float32, order="F")
    for at in range(len(X)):
        noise = ndimage.gaussian_filter(rng.standard_normal(shape, np.float32), 1.5)
        volumes[..., at] = noise / noise.std()
    for marker, centre, radius, effect in zip(
        causal, (20, 36, 52), (3, 6, 10), (0.5, 0.3, 0.17), strict=True
    ):
        ball = np.linalg.norm(places - (centre, 44, 36), axis=-1) <= radius
        volumes[ball] += effect * stats.zscore(X[:, marker])
    for name, values in (("images", volumes), ("mask", mask.astype(np.uint8))):
        nibabel.Nifti1Image(values, np.diag([2.0, 2, 2, 1])).to_filename(folder / f"{name}.nii")
    Y, tile = volumes[mask], np.zeros((VOXELS, 512), np.float32)
    markers, start = X[:, : 8 * 512].astype(np.float32), time.process_time()
    for block in np.split(markers, 8, axis=1):
        np.matmul(Y, block, out=tile)
    return causal, (time.process_time() - start) * X.shape[1] / markers.shape[1]


def map_brain(source: Path, folder: Path, without_map: bool) -> tuple[np.ndarray, float, float]:
    warnings.simplefilter("ignore", dppflow.DPPWarning)
    with threadpool_limits(1):
        start = time.process_time()
        Y = dppflow.read(folder / "images.nii", mask=folder / "mask.nii")
        found = fitted(source, Y, without_map)[0].regions
    status = Path("/proc/self/status").read_text()
    peak = int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e9
    return np.unique(found.predictor[found.p_fwe <= LEVEL]), time.process_time() - start, peak


def whole(args: argparse.Namespace) -> Verdicts:
    """XᵀY is timed on 4,096 markers, and scaled."""
    source = args.reference / "data/human_chr13_20/genotypes.bed"
    with tempfile.TemporaryDirectory() as scratch:
        causal, product = whole_brain(source, Path(scratch))
        found, seconds, peak = apart(map_brain, source, Path(scratch), args.without_map)
    with open_bed(source) as bed:
        r = np.corrcoef(bed.read(np.s_[:, np.r_[causal, found]]).T)
    linked = r[: len(causal), len(causal) :] ** 2 >= 0.5
    row = {"seconds": seconds, "over XᵀY": seconds / product, "GB": peak}
    row |= {"of 3 found": int(linked.any(axis=1).sum()), "others": int(np.sum(~linked.any(axis=0)))}
    show(f"The whole genome → {VOXELS:,} voxels", [row])
    yield at_most("GB", peak, 3)


PARTS = {"null": null, "regions": regions, "whole": whole}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("reference", type=Path)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--runs", type=int, help="default: 100 null runs, and 3 with regions")
    parser.add_argument("--without-map", action="store_true")
    args = parser.parse_args()
    warnings.simplefilter("ignore", dppflow.DPPWarning)
    with threadpool_limits(1):
        verdicts = [each for part in args.parts for each in PARTS[part](args)]
    print("", *(f"- {'met' if met else 'MISSED'}: {text}" for text, met in verdicts), sep="\n")
    return int(not all(met for _, met in verdicts))


if __name__ == "__main__":
    sys.exit(main())
