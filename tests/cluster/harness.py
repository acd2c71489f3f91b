"""Real processes for the cluster tests: the command itself, and a one-node SLURM on loopback."""

import os
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import psutil
import xarray as xr
import yaml

FAIR_DASK = [sys.executable, "-m", "fair_dask"]
SLURM_PROGRAMS = ("munged", "slurmctld", "slurmd", "sbatch", "squeue", "scancel", "sinfo")

_SLURM_CONF = """\
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={controller_port}
SlurmdPort={node_port}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={folder}/munge.sock
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ReturnToService=2
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=main Nodes=ALL Default=YES State=UP
"""


@dataclass(frozen=True)
class Study:
    store: Path
    expected: Path

    def arguments(self, out, *more):
        options = ["--label=class", "--train-fraction=0.5", "--splits=6", f"--out={out}"]
        return ["evaluate", str(self.store), *options, *map(str, more)]

    def assert_matched_by(self, out):
        assert_same_results(out, self.expected)


def assert_same_results(out, expected):
    """Genes, splits and errors must be equal, and real numbers equal but for rounding."""
    ours, theirs = (xr.open_zarr(folder / "results.zarr", chunks=None) for folder in (out, expected))
    xr.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9)
    tables = [pd.read_csv(folder / "splits.csv") for folder in (out, expected)]
    pd.testing.assert_frame_equal(*tables, rtol=1e-9, atol=1e-9)
    assert (out / "report.html").stat().st_size > 0


def until(condition, seconds=120):
    """The condition's first true value. The limit only keeps a broken test from hanging."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return value


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def family(process):
    """A process and all that it has started."""
    with suppress(psutil.NoSuchProcess):
        root = psutil.Process(process.pid)
        return [root, *root.children(recursive=True)]
    return []


def is_alive(member):
    with suppress(psutil.NoSuchProcess):
        return member.is_running() and member.status() != psutil.STATUS_ZOMBIE
    return False


@contextmanager
def running(command, **options):
    """A process in a group of its own, as a shell starts it, which is ended with its children on leaving."""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "encoding": "utf-8"} | options
    # Tests started in the background ignore Ctrl-C, and their children would inherit that.
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen([str(word) for word in command], start_new_session=True, **options) as process:
        try:
            yield process
        finally:
            for member in family(process) if process.poll() is None else []:
                with suppress(psutil.NoSuchProcess):
                    member.kill()


def output_of(*command):
    return subprocess.run(command, capture_output=True, encoding="utf-8", check=False).stdout


def queued_jobs(*options):
    return output_of("squeue", "--noheader", "--format=%i", *options).split()


def cancel_all_jobs():
    if jobs := queued_jobs():
        output_of("scancel", *jobs)
    until(lambda: not queued_jobs())


@contextmanager
def one_node_slurm(folder):
    """Start munge and SLURM in `folder`. SLURM_CONF must name `folder/slurm.conf`."""
    for name in ("state", "spool"):
        (folder / name).mkdir()
    (folder / "key").write_bytes(os.urandom(1024))
    (folder / "key").chmod(0o400)
    host = socket.gethostname().partition(".")[0]
    conf = _SLURM_CONF.format(host=host, folder=folder, controller_port=free_port(), node_port=free_port())
    (folder / "slurm.conf").write_text(conf, encoding="utf-8")
    munge_files = {"key-file": "key", "socket": "munge.sock", "pid-file": "munged.pid", "seed-file": "seed"}
    munged = ["munged", "--foreground", "--force", *(f"--{k}={folder / v}" for k, v in munge_files.items())]
    with ExitStack() as stack:
        log = stack.enter_context((folder / "daemons.log").open("wb"))
        stack.enter_context(running(munged, stdout=log, stderr=log))
        until((folder / "munge.sock").exists, 30)
        for daemon in ("slurmctld", "slurmd"):
            stack.enter_context(running([daemon, "-D"], stdout=log, stderr=log))
        until(lambda: output_of("sinfo", "--noheader", "--format=%t").strip() == "idle", 60)
        stack.callback(cancel_all_jobs)
        yield


def write_slurm_config(folder, size=None, **job):
    """A config for the one-node SLURM. Its key folder has a name that a shell would misread."""
    job = {
        "cores": 1,
        "memory": "2GiB",
        "walltime": "00:10:00",
        "log-directory": str(folder / "logs"),
        "shared-temp-directory": str(folder / "it's; my keys"),
        "scheduler-options": {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"},
        **job,
    }
    tree = {
        "jobqueue": {"slurm": job},
        "distributed": {"deploy": {"lost-worker-timeout": "1s"}},
        "fair-dask": {"wait-timeout": "2m", **(size or {"workers": 2})},
    }
    path = folder / "slurm.yaml"
    path.write_text(yaml.safe_dump(tree), encoding="utf-8")
    return path
