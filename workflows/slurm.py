"""Fit two stores on workers that SLURM starts, through dask-jobqueue.

    python workflows/slurm.py X.zarr Y.zarr -o model.zarr --interface ib0 --jobs 10

Run it on a node that the compute nodes can reach. They must see this Python environment, the
stores and the work folder at the same paths. If it is cut short, the same command resumes.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import dask
from dask_jobqueue import SLURMCluster
from distributed import Client

import dppflow

DASHBOARD = "127.0.0.1:0"


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    add = parser.add_argument
    add("X", type=Path)
    add("Y", type=Path)
    add("-o", "--output", type=Path, required=True, help="the model's Zarr store")
    add("--interface", required=True, help="the network that joins the nodes, as ib0")
    add("--jobs", type=int, default=4, help="SLURM jobs (default: 4)")
    add("--workers", type=int, default=8, help="in each job, with one core each (default: 8)")
    add("--memory", default="16GB", help="for each job (default: 16GB)")
    add("--walltime", default="02:00:00")
    add("--queue")
    add("--account")
    add("--search", choices=("auto", "paper"), default="auto")
    args = parser.parse_args(argv)
    if args.output.exists():
        parser.error(f"{args.output} already exists")
    return args


def main(argv: Sequence[str] | None = None) -> None:
    args = parse(argv)
    X, Y = dppflow.read(args.X.resolve(), name="X"), dppflow.read(args.Y.resolve(), name="Y")
    work = args.output.resolve().with_suffix(".work")  # logs, TLS keys, scratch and the checkpoint
    work.mkdir(mode=0o700, parents=True, exist_ok=True)
    cluster = SLURMCluster(
        cores=args.workers,
        processes=args.workers,
        memory=args.memory,
        walltime=args.walltime,
        queue=args.queue,
        account=args.account,
        interface=args.interface,
        security=True,  # whoever reaches a scheduler without TLS can run code as you
        shared_temp_directory=str(work),
        log_directory=str(work / "logs"),
        scheduler_options={"dashboard_address": DASHBOARD},
        worker_extra_args=["--no-dashboard", "--dashboard-address", DASHBOARD],
    )
    settings = {"temporary-directory": str(work), "dppflow.worker-timeout": "24h"}  # the queue
    with cluster, Client(cluster), dask.config.set(settings):
        cluster.scale(jobs=args.jobs)
        model = dppflow.DPPCV(search=args.search).fit(X, Y, checkpoint=work / "checkpoint")
    model.save(args.output)
    print(
        f"Rank {model.rank_}, {model.selected_predictors_.sum()} predictors and "
        f"{model.selected_responses_.sum()} responses, saved in {args.output}. "
        f"{work} can be deleted."
    )


if __name__ == "__main__":
    main()
