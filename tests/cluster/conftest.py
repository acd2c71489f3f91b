import os
import shutil
import sys
import tempfile
from pathlib import Path

import pytest
from distributed import Client, LocalCluster

from fair_dask.cli.main import main
from tests.cluster.harness import SLURM_PROGRAMS, Study, cancel_all_jobs, one_node_slurm

collect_ignore = ["offline"]  # importing it, as --doctest-modules would, installs its hook


@pytest.fixture(autouse=True)
def socket_log(tmp_path_factory, monkeypatch):
    """Keeps every Python process that a test starts on loopback, and holds the addresses they asked for."""
    log = tmp_path_factory.mktemp("sockets") / "log"
    log.touch()
    monkeypatch.setenv("SOCKET_LOG", str(log))
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parent / "offline"), prepend=os.pathsep)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    return log


@pytest.fixture(scope="package")
def slurm_daemons():
    with pytest.MonkeyPatch.context() as patch, tempfile.TemporaryDirectory(prefix="slurm-") as folder:
        patch.setenv("PATH", f"{os.environ['PATH']}{os.pathsep}/usr/sbin")
        if missing := [program for program in SLURM_PROGRAMS if shutil.which(program) is None]:
            pytest.skip(f"no {missing[0]}: install slurmctld, slurmd, slurm-client and munge")
        if os.geteuid() != 0:
            pytest.skip("starting SLURM needs root")
        pytest.importorskip("dask_jobqueue")
        patch.setenv("SLURM_CONF", f"{folder}/slurm.conf")
        with one_node_slurm(Path(folder)):
            yield


@pytest.fixture
def slurm(slurm_daemons):
    """A private SLURM with two cores and an empty queue."""
    yield
    cancel_all_jobs()


@pytest.fixture(scope="package")
def study(tmp_path_factory):
    """A small store, the command that evaluates it, and the result on local threads."""
    folder = tmp_path_factory.mktemp("study")
    made = Study(folder / "cohort.zarr", folder / "expected")
    assert main(["simulate", str(made.store), "--n-samples=60", "--n-genes=600", "--signal-scale=1.5"]) == 0
    assert main(made.arguments(made.expected)) == 0
    return made


@pytest.fixture
def client():
    """A user's own Client, with no workers yet. Those that it starts live in this process."""
    with (
        LocalCluster(
            n_workers=0,
            threads_per_worker=2,
            processes=False,
            protocol="tcp://",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client
