"""Data larger than memory, on two workers of 1 GB, as Markdown. Exits with 1 if a target is missed.

    python benchmarks/scale.py FOLDER [--scale 0.05] [--parts wide-y tall ...] [--searches paper]

FOLDER keeps the generated stores (about 14 GB at full scale) for later runs. Every job runs in a
new process, on a new cluster. Linux only.
"""

import argparse
import math
import multiprocessing
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path
from typing import Any

import scale_probes
from scale_probes import Row
from scale_stores import Shape

Verdicts = Iterator[tuple[str, bool]]

FIT = ["seconds", "worker CPU s", "worker MB", "client MB", "restarts", "passes X", "passes Y"]
SIGNAL = ["rank", "predictors", "responses", "error"]
TRAFFIC = ["blocks read", "tasks", "tasks a block", "MB moved", "MB a block"]


def show(title: str, rows: Sequence[Row]) -> None:
    def cell(value: Any) -> str:
        return f"{value:.3g}" if isinstance(value, float) else str(value)

    lines = [list(rows[0]), ["---"] * len(rows[0]), *(map(cell, row.values()) for row in rows)]
    print(f"\n### {title}\n", *(f"| {' | '.join(line)} |" for line in lines), sep="\n", flush=True)


def apart(function: Callable[..., Any], *args: Any) -> Any:
    """Call a function in a new process, whose peak memory is then its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


@cache
def fitted(shape: Shape, folder: Path, search: str, workers: int, memory: str) -> Row:
    shape.stores(folder)
    floor = shape.m > 100 * shape.n and search == "paper"
    return apart(scale_probes.fit, shape, folder, search, workers, memory, floor)


def pick(row: Row, names: Sequence[str]) -> Row:
    return {name: row[name] for name in names}


def shapes(scale: float) -> dict[str, Shape]:
    side = round(20_000 * math.sqrt(scale))
    return {
        "wide-y": Shape(500, 500, round(2_000_000 * scale)),
        "wide-x": Shape(500, round(400_000 * scale), 10_000, genotypes=True),
        "tall": Shape(round(200_000 * scale), 1_000, 2_000),
        "all-large": Shape(side, side, side),
    }


def run_shape(name: str, args: argparse.Namespace, memory: str = "1GB") -> Verdicts:
    shape, title = shapes(args.scale)[name], f"{name}, workers of {memory}"
    rows = {search: fitted(shape, args.folder, search, 2, memory) for search in args.searches}
    show(f"{title}: {shape}", [{"search": s} | pick(r, FIT + SIGNAL) for s, r in rows.items()])
    show(f"{title}: traffic", [{"search": s} | pick(r, TRAFFIC) for s, r in rows.items()])
    yield f"{title}: no worker ran out of memory", not any(r["restarts"] for r in rows.values())
    for search, row in rows.items():
        most = 4 if search == "paper" else 12
        passes = row["passes Y"]
        yield f"{title}, {search}: {passes:.3g} passes over Y (at most {most})", passes <= most
        if name in ("tall", "all-large"):
            used = row["client MB"]
            yield f"{title}, {search}: {used} MB in the client (at most 800)", used <= 800
    paper = rows.get("paper", {})
    if "floor s" in paper:
        ratio = paper["seconds"] / paper["floor s"]
        times = f"{ratio:.2f} times the floor of {paper['floor s']:.1f} s"
        limit = 2.5 if memory == "1GB" else 4  # the closer target is set for workers of 1 GB
        yield f"{title}: {times} (at most {limit})", ratio <= limit
    if paper and name == "wide-x":
        yield (
            f"{title}: {paper['passes X']:.3g} passes over X (at most 15)",
            paper["passes X"] <= 15,
        )


def run_millions(args: argparse.Namespace) -> Verdicts:
    """The sum of each process's peak, which they need not reach together."""
    shape = Shape(400, 200, round(2_500_000 * args.scale))
    row = fitted(shape, args.folder, "auto", 2, "700MB")
    show(f"The default on workers of 700 MB: {shape}", [pick(row, [*FIT, "all MB", *SIGNAL])])
    yield f"millions: {row['all MB']} MB in all processes (at most 1800)", row["all MB"] <= 1800
    yield "millions: no worker ran out of memory", not row["restarts"]


def run_exact(args: argparse.Namespace) -> Verdicts:
    """The smallest shapes that take the wide-X and the all-large routes. They do not scale."""
    cases = {"wide-x": Shape(500, 20_000, 1_000, True), "all-large": Shape(3_000, 3_000, 3_000)}
    for name, shape in cases.items():
        rows = [
            {"search": search} | apart(scale_probes.against_exact, shape, args.folder, search)
            for search in args.searches
        ]
        show(f"{name} against the exact route in memory: {shape}", rows)
        if name == "wide-x" and rows[0]["search"] == "paper":
            gap = rows[0]["coefficients differ by"]
            yield f"wide-x: differs from the fit in memory by {gap:.1e} (at most 1e-6)", gap <= 1e-6


def run_growth(args: argparse.Namespace) -> Verdicts:
    sizes = [shapes(scale)["wide-y"] for scale in (args.scale / 10, args.scale)]
    small, large = rows = [fitted(shape, args.folder, "paper", 2, "1GB") for shape in sizes]
    show(
        "Ten times the data", [{"m": s.m} | pick(r, FIT) for s, r in zip(sizes, rows, strict=True)]
    )
    ratio = large["seconds"] / small["seconds"]
    yield f"ten times the data takes {ratio:.1f} times as long (at most 11)", ratio <= 11


def run_workers(args: argparse.Namespace) -> Verdicts:
    shape = shapes(args.scale)["wide-y"]
    rows = {count: fitted(shape, args.folder, "paper", count, "1GB") for count in (1, 2)}
    show("One worker and two", [{"workers": k} | pick(row, FIT) for k, row in rows.items()])
    ratio = rows[1]["seconds"] / rows[2]["seconds"]
    yield f"two workers are {ratio:.2f} times as fast as one (at least 1.7)", ratio >= 1.7


def run_graph(args: argparse.Namespace) -> Verdicts:
    counts = [max(round(count * args.scale), 100) for count in (1_000, 10_000, 100_000)]
    rows = [apart(scale_probes.overhead, count) for count in counts]
    show("Graph size, and CPU time of the client and the scheduler", rows)
    for name in ("graph bytes a chunk", "µs a chunk, later passes"):
        ratio = rows[2][name] / rows[1][name]
        yield f"{name}: {ratio:.2f} times as much at ten times the chunks (at most 2)", ratio <= 2


PARTS: dict[str, Callable[[argparse.Namespace], Verdicts]] = {
    **{name: partial(run_shape, name) for name in shapes(1)},
    "tight": partial(run_shape, "wide-y", memory="700MB"),
    "millions": run_millions,
    "exact": run_exact,
    "growth": run_growth,
    "workers": run_workers,
    "graph": run_graph,
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path, help="where the generated stores are kept")
    parser.add_argument("--scale", type=float, default=1.0, help="share of the full data size")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument(
        "--searches", nargs="+", choices=("paper", "auto"), default=["paper", "auto"]
    )
    args = parser.parse_args()
    verdicts: list[tuple[str, bool]] = []
    for part in args.parts:
        try:
            verdicts += PARTS[part](args)
        except ValueError as error:  # a refusal; the other parts still tell something
            verdicts.append((f"{part}: {error}", False))
    print("", *(f"- {'met' if met else 'MISSED'}: {text}" for text, met in verdicts), sep="\n")
    return int(not all(met for _, met in verdicts))


if __name__ == "__main__":
    sys.exit(main())
