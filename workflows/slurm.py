"""Fit or map on workers that SLURM starts.

    python workflows/slurm.py X.zarr Y.zarr -o model.zarr --interface ib0 --jobs 10
    python workflows/slurm.py X.bed Y.zarr -o map.zarr --interface ib0 --map --covariates C.csv

Other flags go to `dppflow fit`, or with --map to `dppflow map`. Run it on a node that the compute
nodes can reach. They must see this Python environment, the inputs and the output's folder at the
same paths. If it is cut short, the same command resumes. It needs the extra `slurm`.
"""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from dppflow import cli
from dppflow.cli.options import whole_number
from dppflow.runners.dask.slurm import Request, slurm_client


def parse(argv: Sequence[str] | None) -> tuple[argparse.Namespace, list[str]]:
    """This script's flags, and the rest of the line."""
    parser = argparse.ArgumentParser(
        usage="%(prog)s X Y -o OUTPUT --interface NAME [options]",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add, count = parser.add_argument, whole_number(1)
    add("-o", "--output", type=Path, required=True, help="the model's Zarr store")
    add("--map", action="store_true", help="run `dppflow map`, not `dppflow fit`")
    add("--interface", required=True, help="the network that joins the nodes, as ib0")
    add("--jobs", type=count, default=4, help="SLURM jobs (default: 4)")
    add("--workers", type=count, default=8, help="in each job, with one core each (default: 8)")
    add("--memory", default="16GB", help="for each job (default: 16GB)")
    add("--walltime", default="02:00:00", help="of each job (default: 02:00:00)")
    add("--queue", help="the partition")
    add("--account")
    args, rest = parser.parse_known_args(argv)
    if args.output.exists() and "--overwrite" not in rest:
        parser.error(f"{args.output} already exists")
    return args, rest


def main(argv: Sequence[str] | None = None) -> None:
    args, rest = parse(argv)
    work = args.output.resolve().with_suffix(".work")  # logs, TLS keys, scratch and the checkpoint
    request = Request(
        args.jobs,
        args.workers,
        args.memory,
        args.walltime,
        args.interface,
        args.queue,
        args.account,
    )
    line = ["--checkpoint", str(work / "checkpoint"), "-o", str(args.output), *rest]
    if status := cli.main(["map" if args.map else "fit", *line], slurm_client(request, work)):
        raise SystemExit(status)
    print(f"{work} can be deleted.", file=sys.stderr)


if __name__ == "__main__":
    main()
