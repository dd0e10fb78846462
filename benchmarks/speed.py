"""Our speed beside each peer's, as Markdown and a plot. Exits with 1 if a target is missed.

    python benchmarks/speed.py [REFERENCE] [--rows path tuned small eqtl startup] [--quick]

Each method runs alone in a fresh process, on the same data and one thread, after a small fit that
loads and compiles it. The best of up to 50 runs, or of as many as start within 2 s, counts. Each
path solver runs at the loosest of its own tolerances (in powers of ten) that brings every objective
within 1e-6 of the optimum. REFERENCE is a folder with data/yeast_eqtl_brem/{X,Y}.csv.gz.
"""

import argparse
import json
import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from importlib.metadata import version
from pathlib import Path

import psutil
import speed_jobs
from speed_plot import Timing, draw
from speed_startup import startup_rows

import r_bridge

HERE = Path(__file__).resolve().parent
ROWS = ["path", "tuned", "small", "eqtl", "startup"]
OWN_ENVIRONMENT = ["adelie", "skglm"]  # adelie needs NumPy 1
UNTIMED_LIMIT = 300  # seconds, for loading and compiling


def output(*command: str | Path) -> str | None:
    """What a command prints, or None if it fails."""
    if not shutil.which(command[0]):
        return None
    done = subprocess.run(command, capture_output=True, text=True)
    return None if done.returncode else done.stdout.strip()


@cache
def peer_versions(folder: Path) -> str | None:
    """Set up the path solvers' environment if need be. None if that fails."""
    python = folder / "bin/python"
    code = (
        "from importlib.metadata import version; "
        f"print(', '.join(name + ' ' + version(name) for name in {OWN_ENVIRONMENT}))"
    )
    if not output(python, "-c", code):
        print(f"Installing {' and '.join(OWN_ENVIRONMENT)} in {folder}", file=sys.stderr)
        subprocess.run([sys.executable, "-m", "venv", folder])
        if python.exists():
            subprocess.run(
                [python, "-m", "pip", "install", "-q", *OWN_ENVIRONMENT], stdout=sys.stderr
            )
    return output(python, "-c", code)


@cache
def glmnet_version() -> str | None:
    return output("Rscript", "-e", 'cat("glmnet", format(packageVersion("glmnet")))')


def command_for(
    method: str, job: speed_jobs.Job, folder: Path, args: argparse.Namespace
) -> list[str | Path] | None:
    """None if the method is not installed."""
    if method == "cv.glmnet":
        widths = (str(job.matrices[name].shape[1]) for name in "XY")
        script = HERE / "speed_glmnet.R"
        return ["Rscript", script, folder, *widths, args.clock] if glmnet_version() else None
    python = Path(sys.executable)
    if method in OWN_ENVIRONMENT:
        if not peer_versions(args.peers):
            return None
        python = args.peers / "bin/python"
    source = args.tsvd_source if method == "tsvd" else None
    if method in ("tsvd", "rssvd") and r_bridge.why_unavailable(method, source):
        return None
    return [python, HERE / "speed_methods.py", method, folder]


def measure(
    method: str, command: list[str | Path] | None, folder: Path, args: argparse.Namespace
) -> Timing:
    """Run a method's process, and end it if one timed run passes the limit."""
    if command is None:
        return Timing(method, note="not installed")
    result, running = folder / "result.json", folder / "running"
    for path in (result, running):
        path.unlink(missing_ok=True)
    with psutil.Popen(command, stdout=sys.stderr) as process:
        mark, since = None, None
        try:
            while process.poll() is None:
                try:
                    latest = running.stat().st_mtime_ns
                except FileNotFoundError:
                    latest = None
                now = sum(process.cpu_times()[:2]) if args.clock == "cpu" else time.perf_counter()
                if since is None or latest != mark:
                    mark, since = latest, now
                if mark and now - since > args.limit:
                    return Timing(method, args.limit, cut_off=True)
                if not mark and now - since > UNTIMED_LIMIT:
                    return Timing(method, note="did not start")
                time.sleep(0.2)
        finally:
            if process.poll() is None:
                process.kill()
    if not result.exists():
        return Timing(method, note="failed")
    return Timing(method, **json.loads(result.read_text()))


def run(job: speed_jobs.Job, folder: Path, args: argparse.Namespace) -> list[Timing]:
    settings = job.settings | {"clock": args.clock, "tsvd_source": args.tsvd_source}
    for name, matrix in job.matrices.items():
        matrix.T.tofile(folder / name)
        settings[name] = matrix.shape[1]
    (folder / "job.json").write_text(json.dumps(settings))
    return [
        measure(method, command_for(method, job, folder, args), folder, args)
        for method in (*job.targets, *job.peers)
    ]


def table(title: str, head: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    lines = (f"| {' | '.join(line)} |" for line in (head, ["---"] * len(head), *rows))
    print(f"\n### {title}\n", *lines, sep="\n", flush=True)


def report(job: speed_jobs.Job, timings: list[Timing]) -> bool:
    """Print a job's table and verdicts. False if a target is missed or could not be checked."""
    rows = []
    for timing in timings:
        error = timing.error
        shown = "–" if error is None else f"{error:.1e}" if error < 1e-3 else f"{error:.3f}"
        rows.append((timing.method, timing.time, shown, timing.note))
    table(job.title, ("method", "time", job.measure, "note"), rows)
    peers = [timing for timing in timings if timing.seconds and not timing.ours]
    fastest = min(peers, key=lambda timing: timing.seconds or 0, default=None)
    met = True
    print()
    for timing in (timing for timing in timings if timing.ours):
        target = job.targets[timing.method]
        if not (fastest and fastest.seconds and timing.seconds) or timing.cut_off:
            print(f"- {timing.method}: no comparison, as it or every peer failed to finish.")
            met = False
            continue
        ratio = fastest.seconds / timing.seconds
        verdict = f" Target {target:g}: "
        verdict += "met." if ratio >= target else "not shown." if fastest.cut_off else "missed."
        met &= ratio >= target
        over = "over " if fastest.cut_off else ""
        print(f"- {timing.method}: {over}{ratio:.3g} times the speed of {fastest.method}.{verdict}")
    return met


def jobs(args: argparse.Namespace) -> Iterator[speed_jobs.Job]:
    if "path" in args.rows:
        yield speed_jobs.path(args.quick)
    if "tuned" in args.rows:
        yield speed_jobs.tuned(args.quick)
    if "small" in args.rows:
        yield from speed_jobs.small()
    if "eqtl" in args.rows and args.reference is None:
        print("\nYeast eQTL is left out: give the folder of reference data.")
    elif "eqtl" in args.rows:
        yield speed_jobs.eqtl(args.reference / "data/yeast_eqtl_brem", args.quick)


def machine(args: argparse.Namespace) -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    packages = [f"{name} {version(name)}" for name in ("numpy", "numba", "scikit-learn")]
    others = [peer_versions(args.peers) if "path" in args.rows else None, glmnet_version()]
    return (
        f"One core of {model[1] if model else platform.machine()}, {args.clock} time. "
        f"{platform.system()}, Python {platform.python_version()}, "
        f"{', '.join([*packages, *filter(None, others)])}."
    )


def main() -> int:
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    add = parser.add_argument
    add("reference", nargs="?", type=Path, help="the folder of reference data")
    add("--rows", nargs="+", choices=ROWS, default=ROWS)
    add("--quick", action="store_true", help="small data, to try the script; targets do not count")
    add("--limit", type=float, default=60, help="seconds for one run (default: %(default)s)")
    add("--clock", choices=["wall", "cpu"], default="wall", help="cpu suits a busy machine")
    add("--tsvd-source", metavar="FOLDER", help="tsvd's R files, if it is not installed")
    add("--peers", type=Path, default=home / "dppflow/peers", help="adelie's and skglm's venv")
    add("--plot", type=Path, help="where to draw the times")
    args = parser.parse_args()

    for library in ("OMP", "OPENBLAS", "MKL"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    os.environ["VECLIB_MAXIMUM_THREADS"] = "1"
    if hasattr(os, "sched_setaffinity"):  # children inherit it, so none can use a second core
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    print(machine(args), flush=True)
    results, met = {}, True
    with tempfile.TemporaryDirectory() as scratch:
        for job in jobs(args):
            results[job.title] = run(job, Path(scratch), args)
            met &= report(job, results[job.title])
        if "startup" in args.rows:
            table("Start-up", ("a new process that runs", "seconds"), startup_rows(Path(scratch)))
    if args.plot:
        draw(results, args.plot)
    return int(not (met or args.quick))


if __name__ == "__main__":
    raise SystemExit(main())
