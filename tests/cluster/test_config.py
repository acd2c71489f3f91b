import shlex
from pathlib import Path

import pytest

from fair_dask.cluster.config import load_config
from fair_dask.cluster.queue_options import queue_options
from fair_dask.cluster.signals import signals_postponed

with signals_postponed():  # or the import would take over Ctrl-C
    pytest.importorskip("dask_jobqueue")

CONFIGS = Path(__file__).parents[2] / "cluster_configs"
SLURM = "jobqueue:\n  slurm:\n    cores: 4\n    memory: 8GiB\n"


@pytest.fixture
def check(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(text, *options, status=0):
        Path("c.yaml").write_bytes(text if isinstance(text, bytes) else text.encode())
        return cli("cluster", "c.yaml", *options, status=status)

    return run


@pytest.mark.parametrize(
    ("name", "summary", "line"),
    [
        ("slurm", "8 workers in 4 SLURM jobs", "#SBATCH -t 02:00:00"),
        ("slurm-adaptive", "0 to 32 workers in up to 16 SLURM jobs", "#SBATCH --mem=32G"),
        ("pbs", "8 workers in 4 PBS jobs", "#PBS -l walltime=02:00:00"),
        ("sge", "8 workers in 4 SGE jobs", "#$ -l h_rt=02:00:00"),
        ("lsf", "8 workers in 4 LSF jobs", "#BSUB -W 02:00"),
    ],
)
def test_queue_configs_render_a_job_with_tls_and_leave_nothing(check, name, summary, line):
    outcome = check((CONFIGS / f"{name}.yaml").read_bytes())
    assert summary in outcome.err
    assert line in outcome.out.splitlines()
    assert "dask-logs/" in outcome.out
    worker = shlex.split(outcome.out.splitlines()[-1])
    assert worker[worker.index("--dashboard-address") + 1] == "127.0.0.1:0"
    assert {"tls://SCHEDULER", "--tls-ca-file", "--tls-cert", "--tls-key"} <= set(worker)
    assert [path.name for path in Path().iterdir()] == ["c.yaml"]


@pytest.mark.parametrize(
    ("name", "summary"), [("local", "2 workers on this machine"), ("scheduler", "tcp://127.0.0.1:8786")]
)
def test_configs_without_a_script_are_summarised(cli, name, summary):
    assert summary in cli("cluster", CONFIGS / f"{name}.yaml").err


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SLURM + "    walltime: 12:00:00\n", "not in quotes, so it was read as the number 43200"),
        (SLURM + "    walltime: 2h\n", 'like "12:00:00"'),
        (SLURM.replace("slurm", "lsf") + "    walltime: '12:00:00'\n", 'like "12:00"'),
        (SLURM + "    waltime: '1:00:00'\n", "jobqueue.slurm.waltime is unknown. Did you mean walltime?"),
        (SLURM + "    partition: short\n", "'queue'"),
        (SLURM + "    account: 0123\n", "account was read as 83"),
        (SLURM + "    cores: 2\n", "cores is given twice in line 5"),
        (SLURM + "    processes: 5\n", "more than cores"),
        (SLURM + "    log-directory: my logs\n", "Give one word"),
        (SLURM + '    name: "a\\nb"\n', "Give one word"),
        (SLURM + "    job-script-prologue: module load python\n", "must be a list"),
        (SLURM + "    job-script-prologue:\n      - echo a: b\n", "Put it in quotes"),
        (SLURM + "    env-extra: [x]\n", "Call it job-script-prologue"),
        (SLURM + "    scheduler-options: {hots: a}\n", "Did you mean host?"),
        (SLURM + "    scheduler-options: {protocol: tcp}\n", "other than TLS"),
        (SLURM + "    scheduler-options: {host: 'tcp://127.0.0.1'}\n", "other than TLS"),
        (SLURM + "    scheduler-options: {dashboard_address: '0.0.0.0:8787'}\n", "ssh tunnel"),
        (SLURM + "  pbs: {cores: 1}\n", "several clusters: slurm, pbs"),
        (SLURM.replace("8GiB", "8"), "with its unit"),
        (SLURM.replace("8GiB", "'8000'"), "with its unit"),
        (SLURM.replace("    cores: 4\n", ""), "cores is missing"),
        (SLURM.replace("slurm", "slurn"), "Did you mean slurm?"),
        ("jobqueue:\n", "jobqueue is empty"),
        ("distributed: {worker: {memroy: {}}}", "distributed.worker.memroy is unknown"),
        ("fair-dask: 3", "takes keys of its own"),
        ("fair-dask: {workers: 0}", "at least 1"),
        ("fair-dask: {workers: 2, adapt: {maximum: 3}}", "Keep one"),
        ("fair-dask: {adapt: {minimum: 4, maximum: 3}}", "at least 4"),
        ("fair-dask: {wait-timeout: soon}", "Give a duration"),
        ("scheduler-address: tcp://127.0.0.1", "not a scheduler's address"),
        ("scheduler-address: tls://127.0.0.1:8786", "needs a certificate"),
        ("scheduler-address: 127.0.0.1:8786\nfair-dask: {workers: 2}", "has its own workers"),
        ("a: [", "cannot be read"),
        ("", "holds no settings"),
        (b"\x00\xff\xfe", "not a text file"),
    ],
)
def test_a_mistake_is_named(check, text, message):
    outcome = check(text, status=2)
    assert message in outcome.err
    assert "c.yaml" in outcome.err
    assert outcome.out == ""


def test_a_missing_config_is_named(cli):
    assert "no cluster config 'slurm'" in cli("cluster", "slurm", status=2).err


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_spelling_and_encoding_do_not_matter(check, encoding):
    clean = check(SLURM + "    job-extra-directives: [--qos=low]\n").out
    other = (SLURM + "    job_extra_directives: [--qos=low]\n").replace("\n", "\r\n").encode(encoding)
    assert "#SBATCH --qos=low" in clean
    assert check(other).out == clean


def test_settings_for_workers_reach_the_job(check):
    script = check(SLURM + "distributed: {worker: {memory: {target: 0.5}}}").out
    assert "export DASK_DISTRIBUTED__WORKER__MEMORY__TARGET=0.5" in script.splitlines()


def test_a_reachable_scheduler_keeps_its_dashboard_on_loopback(tmp_path):
    import dask

    path = tmp_path / "c.yaml"
    path.write_text(
        SLURM + "    interface: ib0\n    scheduler-options: {dashboard_address: ':9000'}", "utf-8"
    )
    config = load_config(path)
    with dask.config.set(config.settings):
        options = queue_options(config)
    assert options.scheduler == {"interface": "ib0", "dashboard_address": "127.0.0.1:9000", "dashboard": True}
    assert options.job["worker_extra_args"] == ["--dashboard-address", "127.0.0.1:0"]
