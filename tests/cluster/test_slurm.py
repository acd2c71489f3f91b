"""The life of jobs in a real SLURM."""

import os
import signal
import stat
import subprocess

import pytest

from fair_dask.cluster import connect
from fair_dask.engine.workers import check_workers, wait_for
from fair_dask.errors import ClusterError
from tests.cluster.harness import FAIR_DASK, cancel_all_jobs, queued_jobs, running, until, write_slurm_config

pytestmark = [pytest.mark.heavy, pytest.mark.usefixtures("slurm")]


def test_an_adaptive_cluster_has_tls_and_replaces_a_job_that_ends(tmp_path):
    config = write_slurm_config(tmp_path, {"adapt": {"maximum": 2}}, cores=2, processes=2)
    with connect(config) as client:
        assert not queued_jobs()
        check_workers(client)
        assert client.scheduler.address.startswith("tls://127.0.0.1:")
        (key,) = tmp_path.glob("*/tls-*/key.pem")
        assert stat.S_IMODE(key.stat().st_mode) == 0o600
        first = queued_jobs()
        cancel_all_jobs()
        future = client.submit(abs, -5)
        wait_for(client, [future], lambda: None)
        assert future.result() == 5
        assert len(queued_jobs()) == 1
        assert queued_jobs() != first
    until(lambda: not queued_jobs())
    assert not key.parent.exists()


@pytest.mark.parametrize(
    ("job", "timeout", "message"),
    [
        ({"queue": "absent"}, 120, r'sbatch refused a job \(".*invalid partition'),
        ({"python": "/absent/python"}, 120, r"Every job ended before its worker reached.*log of job \d+"),
        ({"job-extra-directives": ["--hold"]}, 1, "No worker came within 1 s"),
    ],
)
def test_jobs_that_bring_no_worker(tmp_path, job, timeout, message):
    config = write_slurm_config(tmp_path, **job)
    with pytest.raises(ClusterError, match=message), connect(config, wait_timeout=timeout) as client:
        check_workers(client)
    assert not queued_jobs()


def test_evaluate_through_slurm_equals_the_local_result(study, tmp_path, socket_log):
    command = [*FAIR_DASK, *study.arguments(tmp_path / "out", "--cluster", write_slurm_config(tmp_path))]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=300, check=False)
    assert done.returncode == 0, done.stderr
    assert "2 workers in 2 SLURM jobs" in done.stderr
    assert "Dashboard: http://127.0.0.1:" in done.stderr
    assert "Traceback" not in done.stderr
    study.assert_matched_by(tmp_path / "out")
    assert set(socket_log.read_text(encoding="utf-8").split()[1::2]) <= {"127.0.0.1", "::1"}
    until(lambda: not queued_jobs())


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_cancels_running_and_pending_jobs(study, tmp_path, stop):
    # The jobs never start Dask, so nothing but their cancellation ends them.
    config = write_slurm_config(tmp_path, {"workers": 4}, **{"job-script-prologue": ["sleep 600"]})
    with running([*FAIR_DASK, *study.arguments(tmp_path / "out", "--cluster", config)]) as driver:
        until(lambda: queued_jobs("--states=RUNNING") and queued_jobs("--states=PENDING"))
        os.killpg(driver.pid, stop)
        _, notes = driver.communicate(timeout=120)
    assert driver.returncode == 128 + stop, notes
    assert notes.endswith("fair-dask: stopped\n")
    assert "Traceback" not in notes
    assert not queued_jobs("--states=RUNNING,PENDING")
    assert not list(tmp_path.glob("*/tls-*"))
