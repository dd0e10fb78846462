"""Workers that SLURM starts, through dask-jobqueue, and SLURM's own words when none will come."""

import getpass
import logging
import re
import shutil
import signal
import subprocess
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dppflow.errors import DataError, DPPWarning
from dppflow.runners.dask.cluster import LOOPBACK, SETTINGS, worker_memory

_JOB_NAME = "dppflow"
_LONGEST_PAUSE = 30.0  # seconds between questions to SLURM's controller, which all users share
_LAST_LINES = 3  # of a job's log
# The states in which a job may still bring workers.
_ALIVE = re.compile(r"PENDING|CONFIGURING|RUNNING|SUSPENDED|STOPPED|REQUEUE|RESIZING|RESV_")
# The reasons for which a job stays pending until someone changes it or the limits.
_NEVER = re.compile(
    r"Partition(Config|NodeLimit|TimeLimit)|Max\w*Per(Job|Node)|MaxMemPerLimit|BadConstraints|"
    r"Invalid(Account|QOS)|(Account|QOS)NotAllowed|DependencyNeverSatisfied"
)


@dataclass(frozen=True)
class Request:
    """``jobs`` jobs, each with ``workers`` processes of one core that share ``memory``."""

    jobs: int
    workers: int
    memory: str
    walltime: str
    interface: str
    queue: str | None = None
    account: str | None = None


@dataclass
class _Jobs:
    logs: Path
    ids: list[str] = field(default_factory=list)
    refusals: list[str] = field(default_factory=list)
    _pause: float = 1.0
    _next_question: float = 0.0

    def check(self) -> None:
        """Raise unless some job may yet bring a worker."""
        if time.monotonic() < self._next_question:
            return
        states = self._states()
        self._next_question = time.monotonic() + self._pause
        self._pause = min(1.2 * self._pause, _LONGEST_PAUSE)
        if states is None or any(map(_may_run, states.values())):
            return
        if pending := [reason for state, reason in states.values() if state == "PENDING"]:
            raise DataError(
                f"SLURM will never start the jobs: they are PENDING ({pending[0]}). Ask for less "
                "(--walltime, --memory, --workers), or give another --queue or --account."
            )
        last = self.ids[-1]
        state, reason = states.get(last, ("gone from the queue", "None"))
        state += "" if reason == "None" else f" ({reason})"
        raise DataError(
            f"All the SLURM jobs have ended. Job {last} is {state}{self._last_words(last)}. The "
            f"logs are in {self.logs}. The same command resumes from the last finished pass."
        )

    def _states(self) -> dict[str, tuple[str, str]] | None:
        """Each listed job's state and reason; None if the controller does not answer just now."""
        # Asking by id fails for a job that SLURM has forgotten, as it does minutes after its end.
        command = ["squeue", "--all", "--noheader", "--states=all", "--format=%i|%T|%r"]
        done = subprocess.run(
            [*command, f"--user={getpass.getuser()}"], capture_output=True, text=True
        )
        if done.returncode:
            return None
        rows = (line.strip().split("|", 2) for line in done.stdout.splitlines())
        return {row[0]: (row[1], row[2]) for row in rows if row[0] in self.ids}

    def _last_words(self, job: str) -> str:
        log = self.logs / f"{_JOB_NAME}-{job}.err"
        lines = log.read_text(errors="replace").splitlines() if log.exists() else []
        slurms = [line for line in lines if line.startswith(("slurmstepd", "slurmd"))]
        words = " ".join((slurms or lines)[-_LAST_LINES:]).strip()
        return f", and its log says: {words.rstrip('.')}" if words else ""


def _may_run(job: tuple[str, str]) -> bool:
    state, reason = job
    return bool(_ALIVE.match(state)) and not (state == "PENDING" and _NEVER.search(reason))


@contextmanager
def slurm_client(request: Request, work: Path) -> Iterator[Any]:
    """Submit the jobs, make a client of their workers the current one, and cancel them at the end.

    All nodes must see the folder ``work``, which takes the logs, TLS keys and temporary copies.
    """
    import dask
    from distributed import Client

    from dppflow.runners.dask.tls import isolate_connections

    isolate_connections()
    jobqueue = _jobqueue()
    _check(request)
    work.mkdir(mode=0o700, parents=True, exist_ok=True)
    jobs = _Jobs(work / "logs")
    with (
        dask.config.set(SETTINGS | {"temporary-directory": str(work)}),
        _cluster(jobqueue, request, work, jobs) as cluster,
        Client(cluster) as client,
    ):

        async def submit() -> None:
            await cluster

        cluster.scale(jobs=request.jobs)
        cluster.sync(submit)
        if not jobs.ids:
            raise DataError(f"SLURM refused the jobs: {jobs.refusals[0]}")
        if jobs.refusals:
            note = f"SLURM took {len(jobs.ids)} of the {request.jobs} jobs: {jobs.refusals[0]}"
            warnings.warn(note, DPPWarning, stacklevel=1)
        yield client


def _check(request: Request) -> None:
    import psutil
    from dask.utils import parse_bytes

    for program in ("sbatch", "squeue", "scancel"):
        if shutil.which(program) is None:
            raise DataError(f"There is no {program} here. Run this on a node that submits jobs.")
    if request.interface not in (known := psutil.net_if_addrs()):
        raise DataError(
            f"There is no network interface {request.interface!r} here. Give the one that the "
            f"compute nodes share with this one: {', '.join(known)}."
        )
    try:
        each = parse_bytes(request.memory) / request.workers
    except ValueError:
        raise DataError(f"--memory {request.memory} is not a size, such as 16GB.") from None
    worker_memory(each, request.workers, flag="--memory")


def _jobqueue() -> Any:
    """Import dask-jobqueue, undoing its handler, with which Ctrl-C would exit as a success."""
    before = signal.getsignal(signal.SIGINT)
    try:
        import cryptography  # noqa: F401
        import dask_jobqueue
    except ImportError as error:
        raise ImportError(
            f"SLURM needs {error.name}. Install it with: pip install 'dppflow[slurm]'"
        ) from error
    finally:
        signal.signal(signal.SIGINT, before)
    return dask_jobqueue


def _cluster(jobqueue: Any, request: Request, work: Path, jobs: _Jobs) -> Any:
    from distributed.deploy.spec import ProcessInterface

    from dppflow.runners.dask import worker

    class Job(jobqueue.slurm.SLURMJob):
        async def start(self) -> None:
            try:
                await super().start()
            except RuntimeError as error:  # which dask-jobqueue would only log
                jobs.refusals.append(str(error).rpartition("stderr:")[2].strip())
                await ProcessInterface.start(self)
            else:
                jobs.ids.append(self.job_id)

        async def close(self) -> None:
            await super().close()
            await ProcessInterface.close(self)

    class Cluster(jobqueue.SLURMCluster):
        job_cls = Job
        check_queue = staticmethod(jobs.check)  # `client.Cluster` calls it while it has no worker

    dashboard = f"{LOOPBACK}:0"
    return Cluster(
        cores=request.workers,
        processes=request.workers,
        memory=request.memory,
        walltime=request.walltime,
        queue=request.queue,
        account=request.account,
        interface=request.interface,
        job_name=_JOB_NAME,
        security=True,  # whoever reaches a scheduler without TLS can run code as you
        shared_temp_directory=str(work),
        log_directory=str(jobs.logs),
        silence_logs=logging.CRITICAL,
        scheduler_options={"dashboard": False, "dashboard_address": dashboard},
        worker_extra_args=[
            *("--no-dashboard", "--dashboard-address", dashboard),
            *("--preload", worker.__name__),
        ],
        job_script_prologue=[
            *_own_prologue(),
            *(f"export {name}=${{{name}:-{value}}}" for name, value in worker.ALLOCATOR.items()),
        ],
    )


def _own_prologue() -> list[str]:
    """The lines, such as ``module load``, of the user's own settings for dask-jobqueue."""
    import dask

    return list(dask.config.get("jobqueue.slurm.job-script-prologue", None) or [])
