"""Calcium imaging against its targets, as Markdown. Exits with 1 if one is missed.

    python benchmarks/calcium.py simulated [--quick]
    python benchmarks/calcium.py real DATA
    python benchmarks/calcium.py memory FOLDER [--frames 10000] [--side 512] [--frame-rate 30]

DATA holds neurofinder_00_00 and thunder_mouse. FOLDER needs room for the movie, 5.3 GB at full
size, which is removed afterwards. ``memory`` runs on Linux only.
"""

import argparse
import os
import sys
import tempfile
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from sklearn.decomposition import NMF
from sklearn.exceptions import ConvergenceWarning

from dppflow import DPPWarning
from dppflow.calcium import find_cells, load_cells
from dppflow.calcium.scoring import MATCH, outlined, overlaps
from dppflow.calcium.simulation import Scene, simulate_scene
from dppflow.calcium.traces.activity import infer_activity
from dppflow.core.arrays import Floats
from dppflow.runners.serial import cuts

DECAY = 8.0  # frames
MEMORY_LIMIT = 4e9
METHODS = ("dppflow", "NMF, raw", "NMF, baseline off")


def show(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        cells = (f"{value:.2f}" if isinstance(value, float) else str(value) for value in row)
        print(f"| {' | '.join(cells)} |", flush=True)


def correlations(truth: Floats, found: Floats) -> Floats:
    def standard(rows: Floats) -> Floats:
        rows = rows - rows.mean(axis=1, keepdims=True)
        return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)

    return standard(truth) @ standard(found).T


def score(scene: Scene, footprints: Floats, spikes: Floats) -> Floats:
    """Pair true and found cells one to one. A true cell without a partner scores 0."""
    spatial = correlations(scene.footprints.toarray(), footprints)
    pairs = linear_sum_assignment(spatial, maximize=True)
    peaks = np.maximum(footprints.max(axis=1, keepdims=True), 1e-300)
    overlap = overlaps(outlined(scene.footprints), outlined(sparse.csr_array(footprints / peaks)))
    each = overlap >= MATCH, spatial, correlations(scene.spikes, spikes)
    return np.array([values[pairs].sum() for values in each]) / len(scene.spikes)


def nmf(movie: Any, n_cells: int) -> tuple[Floats, Floats]:
    """Told the number of cells, given a component for the background, and our deconvolution."""
    model = NMF(n_cells + 1, init="nndsvd", max_iter=200, random_state=0)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        traces = model.fit_transform(movie.reshape(len(movie), -1).astype(np.float32))
    return model.components_, infer_activity(traces.T, DECAY).spikes


def simulated(args: argparse.Namespace) -> bool:
    shape, n_cells, seeds = ((64, 64), 7, 1) if args.quick else ((135, 131), 30, args.seeds)
    rows, ahead = [], True
    for snr in (0.3, 0.5, 1.0, 2.0):
        runs = []
        for seed in range(100, 100 + seeds):
            scene = simulate_scene(
                559, shape, n_cells=n_cells, snr=snr, decay_frames=DECAY, seed=seed
            )
            movie = scene.frames(seed=seed)
            cells = find_cells(movie, decay_frames=DECAY)
            ours = score(scene, cells.sparse_footprints.toarray(), cells.spikes)
            above_baseline = np.maximum(movie - np.median(movie, axis=0), 0)
            peers = [score(scene, *nmf(frames, n_cells)) for frames in (movie, above_baseline)]
            runs.append([[len(cells), *ours], *([n_cells + 1, *peer] for peer in peers)])
        means = np.mean(runs, axis=0)
        rows += [[snr, method, *row] for method, row in zip(METHODS, means, strict=True)]
        ahead &= snr > 1 or bool(np.all(means[0, 2:] > means[1:, 2:]))
    print(f"559 × {shape[0]} × {shape[1]}, {n_cells} cells, means of {seeds} movie(s)\n")
    show(["SNR", "method", "components", "matched", "footprints", "spikes"], rows)
    return ahead


def most_active(movie: Any, masks: Any) -> sparse.csr_array:
    """The labelled cells, by their mean trace's peak over its typical step."""
    traces = np.array([movie[:, mask].mean(axis=1) for mask in masks])
    peaks = traces.max(axis=1) - np.median(traces, axis=1)
    order = np.argsort(-peaks / np.median(np.abs(np.diff(traces)), axis=1))
    return sparse.csr_array(masks[order].reshape(len(masks), -1))


def real(args: argparse.Namespace) -> bool:
    movie = tifffile.imread(args.data / "neurofinder_00_00/movie.tif")
    masks = np.load(args.data / "neurofinder_00_00/rois.npz")["masks"]
    noise = np.diff(movie.astype(np.float32), axis=0).std() / np.sqrt(2)
    noisier = movie + 2 * noise * np.random.default_rng(0).standard_normal(movie.shape, np.float32)
    regions = most_active(movie, masks)
    halved = movie.reshape(-1, 120, 2, 80, 2).mean(axis=(2, 4))
    halved_masks = masks.reshape(-1, 120, 2, 80, 2).mean(axis=(2, 4)) >= 0.5
    rows: list[list[Any]] = []
    for name, frames, rate, known in (
        ("as it is", movie, 7, regions),
        ("with added noise, twice its own", noisier, 7, regions),
        ("first 200 frames", movie[:200], 7, most_active(movie[:200], masks)),
        ("a third of the frame rate", movie.reshape(200, 3, 240, 160).mean(axis=1), 7 / 3, regions),
        ("half the resolution", halved, 7, most_active(halved, halved_masks)),
    ):
        cells = find_cells(frames, rate)
        hit = overlaps(known, outlined(cells.sparse_footprints)).max(axis=1, initial=0) >= MATCH
        rows.append([f"Neurofinder, {name}", cells.diameter, len(cells), hit[:10].sum(), hit.sum()])
    cells = find_cells(args.data / "thunder_mouse/movie.tif", 7)
    rows.append(["Thunder's mouse, taken as 7 Hz", cells.diameter, len(cells), "–", "–"])
    show(["Movie", "diameter", "cells", "of the 10 most active", "of all 92"], rows)
    return rows[0][2] <= 60 and rows[0][3] >= 9


def memory(args: argparse.Namespace) -> bool:
    shape = args.side, args.side
    scene = simulate_scene(
        args.frames,
        shape,
        n_cells=args.side**2 // 800,
        snr=0.5,
        decay_frames=args.frame_rate,
        neuropil=0.1,
        drift=1.0,
    )
    args.folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=args.folder) as folder:
        movie, store = f"{folder}/movie.tif", f"{folder}/cells.zarr"
        frames = (frame for part in cuts(args.frames, args.side**2) for frame in scene.frames(part))
        tifffile.imwrite(movie, frames, shape=(args.frames, *shape), dtype="u2", bigtiff=True)
        command = ["-m", "dppflow", "calcium", movie, "--frame-rate", str(args.frame_rate)]
        start = time.perf_counter()
        child = os.posix_spawn(sys.executable, [sys.executable, *command, "-o", store], os.environ)
        _, status, usage = os.wait4(child, 0)
        seconds = time.perf_counter() - start
        if status:
            return False
        cells = load_cells(store)
    hit = overlaps(outlined(scene.footprints), outlined(cells.sparse_footprints)) >= MATCH
    peak = usage.ru_maxrss * 1024
    row = {
        "movie": f"{args.frames:,} × {args.side} × {args.side} at {args.frame_rate:g} Hz",
        "movie GB": 2 * args.frames * args.side**2 / 1e9,
        "peak GB": peak / 1e9,
        "seconds": round(seconds),
        "CPU seconds": round(usage.ru_utime + usage.ru_stime),
        "true cells": len(hit),
        "found": len(cells),
        "matched": hit.any(axis=1).sum(),
    }
    print()
    show(list(row), [list(row.values())])
    return peak <= MEMORY_LIMIT and hit.any(axis=1).mean() >= 0.9


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parts = parser.add_subparsers(required=True)
    part = parts.add_parser("simulated", help="footprints and spikes beside NMF of the raw movie")
    part.add_argument("--quick", action="store_true", help="one small movie at each level")
    part.add_argument("--seeds", type=int, default=1, help="movies at each level")
    part.set_defaults(run=simulated)
    part = parts.add_parser("real", help="labelled cells matched, also in degraded copies")
    part.add_argument("data", type=Path)
    part.set_defaults(run=real)
    part = parts.add_parser("memory", help="the whole command on a long, wide TIFF stack")
    part.add_argument("folder", type=Path)
    part.add_argument("--frames", type=int, default=10_000)
    part.add_argument("--side", type=int, default=512)
    part.add_argument("--frame-rate", type=float, default=30.0)
    part.set_defaults(run=memory)
    args = parser.parse_args()
    warnings.simplefilter("ignore", DPPWarning)
    return 0 if args.run(args) else 1


if __name__ == "__main__":
    sys.exit(main())
