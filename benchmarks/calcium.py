"""Calcium imaging against its targets, as Markdown. Exits with 1 if one is missed.

    python benchmarks/calcium.py simulated [--quick]
    python benchmarks/calcium.py real DATA
    python benchmarks/calcium.py motion DATA
    python benchmarks/calcium.py steps DATA
    python benchmarks/calcium.py memory FOLDER [--frames 5000 40000] [--side 100] [--frame-rate 7]

DATA holds neurofinder_00_00 and thunder_mouse. FOLDER needs room for the longest movie, 0.8 GB by
default, which is removed afterwards. ``memory`` runs on Linux only.
"""

import argparse
import os
import sys
import tempfile
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import tifffile
from scipy import fft, ndimage, sparse
from scipy.optimize import linear_sum_assignment
from sklearn.decomposition import NMF
from sklearn.exceptions import ConvergenceWarning

from dppflow import DPPWarning
from dppflow.calcium import Cells, find_cells, load_cells
from dppflow.calcium.dynamics import retention
from dppflow.calcium.scoring import MATCH, centres, f1_score, outlined, overlaps
from dppflow.calcium.search import projection
from dppflow.calcium.search.anatomy import ring_centres
from dppflow.calcium.search.patch import Patch
from dppflow.calcium.simulation import Scene, simulate_scene
from dppflow.calcium.traces.activity import infer_activity
from dppflow.core.arrays import Floats
from dppflow.core.spectrum import basis
from dppflow.runners.serial import cuts

DECAY = 8.0  # frames
MEMORY_LIMIT, MEMORY_GROWTH = 4e9, 0.1  # bytes, and bytes for each further byte of movie
F1, F1_LOSS = 0.5, 0.03  # on Neurofinder, and what motion or stripes may cost of it
METHODS = ("dppflow", "SVD for DPP", "NMF, raw", "NMF, baseline off")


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


def by_svd(patch: Patch) -> projection.Factors:
    """The singular vectors that DPP starts from, without its regressions and second screening."""
    sigma, scores = projection.pooled_scores(patch)
    if not scores.size:
        return projection.Factors.empty(patch)
    U = basis(scores)[0]
    B = U.copy()
    B[1:] -= retention(patch.decay_frames) * U[:-1]
    return projection.Factors(B, patch.Y.reshape(len(U), -1).T @ U / sigma, U, True, sigma)


def unpooled_scores(patch: Patch) -> tuple[float, Floats]:
    """Step 1 on single pixels and all frequencies."""
    return projection.leading_scores(patch, patch.Y[:, patch.live].astype(float), 1.0)


SVD = {"search.tiling.double_projection": by_svd}
UNPOOLED = {"search.projection.pooled_scores": unpooled_scores}
NO_RINGS = {"search.anatomy.ring_centres": lambda mean, _: np.zeros(mean.shape, bool)}
MISPLACED = {"search.anatomy.ring_centres": lambda *given: ring_centres(*given)[::-1, ::-1]}
VARIANTS: dict[str, dict[str, Any]] = {
    "everything": {},
    "an SVD in place of DPP": SVD,
    "no pooling or filtering in step 1": UNPOOLED,
    "neither": SVD | UNPOOLED,
    "no rings": NO_RINGS,
    "no rings, and an SVD": NO_RINGS | SVD,
    "rings in the wrong places": MISPLACED,
    "rings in the wrong places, and an SVD": MISPLACED | SVD,
    "every round source a cell": {
        "finding.look_like_cells": lambda found, _: [each.roundness >= 0.5 for each in found]
    },
}


def find_with(changes: dict[str, Any], movie: Any, frame_rate: float) -> Cells:
    """With some steps replaced. The movie is an array, so that all work is in this process."""
    with ExitStack() as stack:
        for name, step in changes.items():
            stack.enter_context(mock.patch(f"dppflow.calcium.{name}", step))
        return find_cells(movie, frame_rate)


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
            ours = [
                [len(cells), *score(scene, cells.sparse_footprints.toarray(), cells.spikes)]
                for cells in (find_with(changes, movie, DECAY) for changes in ({}, SVD))
            ]
            above_baseline = np.maximum(movie - np.median(movie, axis=0), 0)
            peers = [score(scene, *nmf(frames, n_cells)) for frames in (movie, above_baseline)]
            runs.append([*ours, *([n_cells + 1, *peer] for peer in peers)])
        means = np.mean(runs, axis=0)
        rows += [[snr, method, *row] for method, row in zip(METHODS, means, strict=True)]
        ahead &= snr > 1 or bool(np.all(means[0, 2:] > means[2:, 2:]))
    print(f"559 × {shape[0]} × {shape[1]}, {n_cells} cells, means of {seeds} movie(s)\n")
    show(["SNR", "method", "components", "matched", "footprints", "spikes"], rows)
    return ahead


def most_active(movie: Any, masks: Any) -> sparse.csr_array:
    """The labelled cells, by their mean trace's peak over its typical step."""
    traces = np.array([movie[:, mask].mean(axis=1) for mask in masks])
    peaks = traces.max(axis=1) - np.median(traces, axis=1)
    order = np.argsort(-peaks / np.median(np.abs(np.diff(traces)), axis=1))
    return sparse.csr_array(masks[order].reshape(len(masks), -1))


def neurofinder(data: Path) -> tuple[Any, Any]:
    folder = data / "neurofinder_00_00"
    return tifffile.imread(folder / "movie.tif"), np.load(folder / "rois.npz")["masks"]


def f1(cells: Cells, masks: Any, within: float = 5.0) -> float:
    both = sparse.csr_array(masks.reshape(len(masks), -1)), outlined(cells.sparse_footprints)
    labels, found = (centres(regions, masks.shape[1:]) for regions in both)
    return f1_score(labels, found, within)


def real(args: argparse.Namespace) -> bool:
    movie, masks = neurofinder(args.data)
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
        value = f1(cells, halved_masks, 2.5) if frames is halved else f1(cells, masks)
        rows.append([name, cells.diameter, len(cells), hit[:10].sum(), hit.sum(), value])
    cells = find_cells(args.data / "thunder_mouse/movie.tif", 7)
    rows.append(["Thunder's mouse, taken as 7 Hz", cells.diameter, len(cells), "–", "–", "–"])
    show(["Movie", "diameter", "cells", "of the 10 most active", "of all 92", "F1"], rows)
    return rows[0][2] <= 60 and rows[0][3] >= 9 and rows[0][5] >= F1


def moved(movie: Any, shifts: Floats) -> Any:
    """By the Fourier shift theorem. What comes into view is the mirror image of the edge."""
    result = np.empty(movie.shape, np.float32)
    for frame, shift, out in zip(movie, shifts, result, strict=True):
        spectrum = fft.fft2(np.pad(frame, 16, "symmetric"))
        out[:] = fft.ifft2(ndimage.fourier_shift(spectrum, shift)).real[16:-16, 16:-16]
    return result


def motion(args: argparse.Namespace) -> bool:
    """Shifts are compared with those added, plus those found in the movie as it is."""
    movie, masks = neurofinder(args.data)
    rng = np.random.default_rng(0)
    jitter = rng.uniform(-8, 8, (len(movie), 2))
    wander = ndimage.gaussian_filter1d(rng.standard_normal(jitter.shape), 10, axis=0)
    wander -= np.median(wander, axis=0)
    wander *= 8 / np.abs(wander).max()
    striped = movie.copy()
    for frame in rng.choice(len(movie), len(movie) // 20, replace=False):
        for row in rng.choice(movie.shape[1] - 4, 8):
            striped[frame, row : row + 4] += 1500
    rows: list[list[Any]] = []
    own: Any = None
    for name, frames, shifts in (
        ("as it is", movie, 0 * jitter),
        ("wandering by up to 8 pixels", moved(movie, wander), wander),
        ("jumping by up to 8 pixels every frame", moved(movie, jitter), jitter),
        ("stripes in 5% of the frames", striped, 0 * jitter),
    ):
        cells = find_cells(frames, 7)
        plain = find_cells(frames, 7, register=False, find_bad_frames=False)
        assert cells.shifts is not None and cells.bad_frames is not None
        own = cells.shifts if own is None else own
        error = (cells.shifts - shifts - own)[~cells.bad_frames].std(axis=0).max()
        scores = [f"{f1(each, masks):.3f}" for each in (cells, plain)]
        rows.append([name, len(cells), *scores, error, cells.bad_frames.sum()])
    show(["Movie", "cells", "F1", "F1 uncorrected", "error of shifts", "bad frames"], rows)
    still, uncorrected = map(float, rows[0][2:4])
    return still >= uncorrected and all(float(row[2]) >= still - F1_LOSS for row in rows)


def steps(args: argparse.Namespace) -> bool:
    """What is lost without each step. There is no target."""
    movie, masks = neurofinder(args.data)
    scenes = [simulate_scene(snr=snr, decay_frames=DECAY, seed=100) for snr in (0.3, 0.5)]
    rows = []
    for name, changes in VARIANTS.items():
        cells = find_with(changes, movie, 7)
        row: list[Any] = [name, len(cells), f1(cells, masks)]
        for scene in scenes:
            cells = find_with(changes, scene.frames(seed=100), DECAY)
            matched = score(scene, cells.sparse_footprints.toarray(), cells.spikes)[0]
            row.append(f"{round(matched * len(scene.spikes))} of {len(cells)}")
        rows.append(row)
    show(["Search", "cells", "F1", "true of found, SNR 0.3", "SNR 0.5"], rows)
    return True


def memory(args: argparse.Namespace) -> bool:
    args.folder.mkdir(parents=True, exist_ok=True)
    rows = [whole_command(args, count) for count in sorted(args.frames)]
    print()
    show(list(rows[0]), [list(row.values()) for row in rows])
    growth, added = (rows[-1][key] - rows[0][key] for key in ("peak GB", "movie GB"))
    return growth <= MEMORY_GROWTH * added and all(
        row["peak GB"] * 1e9 <= MEMORY_LIMIT and row["matched"] >= 0.9 * row["true cells"]
        for row in rows
    )


def whole_command(args: argparse.Namespace, n_frames: int) -> dict[str, Any]:
    """On a TIFF stack whose every frame is moved by up to 3 pixels."""
    shape = args.side, args.side
    scene = simulate_scene(
        n_frames,
        shape,
        n_cells=args.side**2 // 800,
        snr=0.5,
        decay_frames=args.frame_rate,
        neuropil=0.1,
        drift=1.0,
    )
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory(dir=args.folder) as folder:
        movie, store = f"{folder}/movie.tif", f"{folder}/cells.zarr"
        frames = (
            np.roll(frame, rng.integers(-3, 4, 2), (0, 1))
            for part in cuts(n_frames, args.side**2)
            for frame in scene.frames(part)
        )
        tifffile.imwrite(movie, frames, shape=(n_frames, *shape), dtype="u2", bigtiff=True)
        command = ["-m", "dppflow", "calcium", movie, "--frame-rate", str(args.frame_rate)]
        child = os.posix_spawn(sys.executable, [sys.executable, *command, "-o", store], os.environ)
        _, status, usage = os.wait4(child, 0)
        if status:
            raise SystemExit("The command failed.")
        cells = load_cells(store)
    hit = overlaps(outlined(scene.footprints), outlined(cells.sparse_footprints)) >= MATCH
    return {
        "movie": f"{n_frames:,} × {args.side} × {args.side} at {args.frame_rate:g} Hz",
        "movie GB": 2 * n_frames * args.side**2 / 1e9,
        "peak GB": usage.ru_maxrss * 1024 / 1e9,
        "CPU seconds": round(usage.ru_utime + usage.ru_stime),
        "true cells": len(hit),
        "found": len(cells),
        "matched": hit.any(axis=1).sum(),
    }


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parts = parser.add_subparsers(required=True)
    part = parts.add_parser("simulated", help="footprints and spikes beside NMF of the raw movie")
    part.add_argument("--quick", action="store_true", help="one small movie at each level")
    part.add_argument("--seeds", type=int, default=1, help="movies at each level")
    part.set_defaults(run=simulated)
    for run, text in (
        (real, "labelled cells matched, also in degraded copies"),
        (motion, "F1 with motion and stripes added"),
        (steps, "the search with an SVD in place of DPP, and without each other step"),
    ):
        part = parts.add_parser(run.__name__, help=text)
        part.add_argument("data", type=Path)
        part.set_defaults(run=run)
    part = parts.add_parser("memory", help="the whole command on a short and a long TIFF stack")
    part.add_argument("folder", type=Path)
    part.add_argument("--frames", type=int, nargs="+", default=[5_000, 40_000])
    part.add_argument("--side", type=int, default=100)
    part.add_argument("--frame-rate", type=float, default=7.0)
    part.set_defaults(run=memory)
    args = parser.parse_args()
    warnings.simplefilter("ignore", DPPWarning)
    return 0 if args.run(args) else 1


if __name__ == "__main__":
    sys.exit(main())
