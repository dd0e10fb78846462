"""A real SLURM of one node on loopback, whose settings and state are all in one folder."""

import getpass
import os
import shutil
import socket
import subprocess
from contextlib import ExitStack, contextmanager

import psutil

from tests.runners.processes import closed_port, wait_for

SEARCH_PATH = f"{os.environ['PATH']}:/usr/sbin"
PROGRAMS = ("munged", "slurmctld", "slurmd", "sbatch")


def installed():
    return all(shutil.which(name, path=SEARCH_PATH) for name in PROGRAMS)


def stays_on_loopback():
    """SLURM's daemons bind to the address of the host's name."""
    return socket.gethostbyname(socket.gethostname()).startswith("127.")


def settings(folder):
    host, user = socket.gethostname().partition(".")[0], getpass.getuser()
    address = socket.gethostbyname(socket.gethostname())
    values = {
        "ClusterName": "tests",
        "SlurmctldHost": f"{host}({address})",
        "SlurmctldPort": closed_port(),
        "SlurmdPort": closed_port(),
        "CommunicationParameters": "NoInAddrAny,NoCtldInAddrAny",
        "AuthInfo": f"socket={folder}/munge",
        "SlurmUser": user,
        "SlurmdUser": user,
        "StateSaveLocation": folder,
        "SlurmdSpoolDir": folder,
        "SlurmctldPidFile": folder / "controller.pid",
        "SlurmdPidFile": folder / "node.pid",
        "ProctrackType": "proctrack/linuxproc",
        "SelectType": "select/cons_tres",
        "SelectTypeParameters": "CR_CPU_Memory",
        "SchedulerParameters": "batch_sched_delay=0,sched_interval=1",
        "SlurmdParameters": "config_overrides",
        "KillWait": 2,
    }
    lines = [f"{key}={value}" for key, value in values.items()]
    lines += [
        f"NodeName={host} NodeAddr={address} CPUs=2 RealMemory=4096",
        f"PartitionName=short Nodes={host} Default=YES MaxTime=03:00:00",
    ]
    return "\n".join(lines) + "\n"


def ask(*command):
    return subprocess.run(command, capture_output=True, text=True).stdout.split()


def jobs():
    """The ids of the jobs that have not ended."""
    return ask("squeue", "--noheader", "--format=%i")


@contextmanager
def running(folder):
    """Run the daemons. ``SLURM_CONF`` must name ``folder / "slurm.conf"``."""
    (folder / "slurm.conf").write_text(settings(folder))
    (folder / "key").write_bytes(os.urandom(64))
    (folder / "key").chmod(0o600)
    with ExitStack() as stack:
        log = stack.enter_context((folder / "log").open("wb"))

        def start(name, *flags):
            command = [shutil.which(name, path=SEARCH_PATH), *flags]
            daemon = psutil.Popen(command, cwd=folder, stdout=log, stderr=log)
            stack.callback(daemon.wait)
            stack.callback(daemon.kill)
            return daemon

        files = {"key-file": "key", "socket": "munge", "pid-file": "pid", "seed-file": "seed"}
        start("munged", "-F", "-f", *(f"--{flag}={folder / name}" for flag, name in files.items()))
        wait_for((folder / "munge").exists, "munge")
        daemons = [start("slurmctld", "-D"), start("slurmd", "-D")]

        def ready():
            assert all(each.poll() is None for each in daemons), (folder / "log").read_text()
            return ask("sinfo", "--noheader", "--format=%T") == ["idle"]

        wait_for(ready, "SLURM's node")
        sockets = [each for daemon in daemons for each in daemon.net_connections()]
        assert all(each.laddr.ip.startswith("127.") for each in sockets)
        try:
            yield
        finally:
            ask("scancel", *jobs())
            wait_for(lambda: not jobs(), "the jobs to end")
