"""The manifest, and a cluster's life against a mock of the Kubernetes API."""

import os
import signal
import threading
import urllib.request
from pathlib import Path

import pandas as pd
import pytest
import yaml

from fair_dask.cluster import connect
from fair_dask.errors import ClusterError
from tests.cluster.harness import until
from tests.cluster.mock_kubernetes import SECRETS, mock_kubernetes

pytest.importorskip("dask_kubernetes")

EXAMPLE = Path(__file__).parents[2] / "cluster_configs" / "kubernetes.yaml"
PODS = "kubernetes:\n  name: run\n  namespace: fair-dask\n  image: lab/fair-dask:1\n"
VARIABLES = """\
  env:
    SECRET: {valueFrom: {secretKeyRef: {name: s3, key: key}}}
    DIGITS: 0123
    WORD: no
    DOLLARS: pa$$word
"""


@pytest.fixture
def kubernetes(tmp_path, monkeypatch):
    monkeypatch.setenv("KUBECONFIG", str(tmp_path / "kubeconfig"))
    monkeypatch.delenv("KUBERNETES_SERVICE_HOST", raising=False)
    for name in ("NO_PROXY", "no_proxy"):
        monkeypatch.setenv(name, "*")
    with mock_kubernetes(tmp_path / "kubeconfig") as cluster:
        yield cluster


@pytest.fixture
def config(tmp_path):
    def write(text):
        (tmp_path / "k.yaml").write_text(text, encoding="utf-8")
        return tmp_path / "k.yaml"

    return write


def waiting(reason):
    return {"containerStatuses": [{"state": {"waiting": {"reason": reason, "message": "no such image"}}}]}


def test_the_example_renders_a_manifest(cli):
    manifest = yaml.safe_load(cli("cluster", EXAMPLE, "--workers", 5).out)
    assert (manifest["kind"], manifest["spec"]["worker"]["replicas"]) == ("DaskCluster", 5)
    assert manifest["spec"]["scheduler"]["service"]["type"] == "ClusterIP"


@pytest.mark.parametrize("line", ["", "  worker-command: dask-worker", "  worker-command: [dask, worker]"])
def test_pods_run_the_program_that_dask_installs(cli, config, line):
    spec = yaml.safe_load(cli("cluster", config(PODS + line)).out)["spec"]
    for role in ("scheduler", "worker"):
        assert spec[role]["spec"]["containers"][0]["args"][:2] == ["dask", role]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("scheduler-service-type: NodePort", "no TLS"),
        ("deploy-mode: local", "no effect"),
        ("env: {KEY: {secretKeyRef: {name: s3}}}", "env.KEY is neither text nor a reference"),
        ("env: {KEY: [a]}", "env.KEY is neither text nor a reference"),
        ("worker-command: dask 'worker", "Write it like dask worker"),
        ("resource-timeout: soon", "Give a duration"),
        ("scheduler-forward-port: any", "not a port"),
    ],
)
def test_a_mistake_is_named(cli, config, line, message):
    assert message in cli("cluster", config(f"{PODS}  {line}"), status=2).err


@pytest.mark.heavy
def test_a_fit_through_the_manifests_own_commands(kubernetes, cli, config, study, tmp_path):
    more = "fair-dask: {adapt: {minimum: 1, maximum: 3}}\ndistributed: {worker: {memory: {target: 0.5}}}"
    fit = ["fit", study.store, "--label=class", "--no-report", "--out"]
    with connect(config(PODS + VARIABLES + more), wait_timeout=120) as client:
        cli(*fit, tmp_path / "model")
        (tasks,) = client.run(lambda dask_worker: dask_worker.state.executed_count).values()
        (variables,) = client.run(lambda: dict(os.environ)).values()
        with urllib.request.urlopen(client.dashboard_link.replace("status", "health")) as page:
            assert page.read() == b"ok"
    assert tasks > 1
    expected = {"SECRET": SECRETS["s3", "key"], "DIGITS": "0123", "WORD": "no", "DOLLARS": "pa$$word"}
    assert {name: variables[name] for name in expected} == expected
    assert variables["DASK_DISTRIBUTED__WORKER__MEMORY__TARGET"] == "0.5"
    assert kubernetes.created[1]["spec"] == {"cluster": "run", "minimum": 1, "maximum": 3}
    assert not kubernetes.objects
    cli(*fit, tmp_path / "local")
    pd.testing.assert_frame_equal(
        *(pd.read_csv(tmp_path / name / "genes.csv") for name in ("model", "local"))
    )


@pytest.mark.parametrize(
    ("status", "pods", "timeout", "message"),
    [
        ({}, [], "1h", "operator has not taken it up"),
        ({"phase": "Pending"}, [waiting("ImagePullBackOff")], "1h", r'ImagePullBackOff \("no such image'),
        ({"phase": "Pending"}, [], 0.1, "it has no pod"),
        ({"phase": "Pending"}, [waiting("ContainerCreating")], 0.1, "ContainerCreating"),
    ],
)
def test_a_scheduler_that_never_starts_is_explained(kubernetes, config, status, pods, timeout, message):
    kubernetes.status = status
    kubernetes.pod_statuses = pods
    path = config(PODS + "  resource-timeout: 0.1")
    with pytest.raises(ClusterError, match=message), connect(path, wait_timeout=timeout):
        pass
    assert kubernetes.created
    assert not kubernetes.objects


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_the_wait_and_deletes_the_cluster(kubernetes, cli, config, study, tmp_path, stop):
    def interrupt():
        until(lambda: kubernetes.objects)
        signal.pthread_kill(threading.main_thread().ident, stop)

    kubernetes.pod_statuses = []
    signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=interrupt, daemon=True).start()
    flags = ["--cluster", config(PODS), "--wait-timeout=2m"]
    assert cli(*study.arguments(tmp_path / "out", *flags), status=128 + stop).err.endswith("stopped\n")
    assert not kubernetes.objects


def test_another_runs_cluster_of_the_same_name_is_left_alone(kubernetes, config):
    kubernetes.objects["daskclusters", "run"] = {}
    with pytest.raises(ClusterError, match="already exists"), connect(config(PODS)):
        pass
    assert list(kubernetes.objects) == [("daskclusters", "run")]
