"""A Kubernetes API on loopback, with an operator that runs each pod's command as a local process."""

import asyncio
import json
import os
import re
import socket
import subprocess
from contextlib import ExitStack, contextmanager, suppress

from distributed.utils import LoopRunner, sync
from tornado import httpserver, netutil, web, websocket

from tests.cluster.harness import free_port, running

_GROUP = {"groupVersion": "kubernetes.dask.org/v1", "version": "v1"}
_POD = {"name": "pods", "singularName": "pod", "kind": "Pod", "namespaced": True}
_DISCOVERY = {
    "version": {"major": "1", "minor": "33", "gitVersion": "v1.33.0"},
    "api": {"versions": ["v1"]},
    "api/v1": {"resources": [_POD]},
    "apis": {"groups": [{"name": "kubernetes.dask.org", "versions": [_GROUP], "preferredVersion": _GROUP}]},
    "apis/kubernetes.dask.org/v1": {"resources": []},
}
_READY = {"phase": "Running", "conditions": [{"type": "Ready", "status": "True"}]}
SECRETS = {("s3", "key"): "it's $$ecret"}


class Cluster:
    def __init__(self, stack):
        self.objects = {}
        self.created = []
        self.status = {"phase": "Running"}
        self.pod_statuses = None
        """A list stands in for the scheduler's pods, and then no process starts."""
        self.ports = {8786: free_port(), 8787: free_port()}
        self._stack = stack

    def create(self, kind, manifest):
        self.objects[kind, manifest["metadata"]["name"]] = manifest
        self.created.append(manifest)
        if kind == "daskclusters" and self.pod_statuses is None:
            ports = [f"--port={self.ports[8786]}", f"--dashboard-address=127.0.0.1:{self.ports[8787]}"]
            self._run(manifest["spec"]["scheduler"], ports, {})
            given = {"DASK_WORKER_NAME": "w", "DASK_SCHEDULER_ADDRESS": f"tcp://127.0.0.1:{self.ports[8786]}"}
            self._run(manifest["spec"]["worker"], ["--dashboard-address=127.0.0.1:0"], given)

    def _run(self, pod, addresses, given):
        """The manifest's command, followed by flags that replace its addresses with some on loopback."""
        (container,) = pod["spec"]["containers"]
        variables = given | {entry["name"]: _value_of(entry, given) for entry in container["env"]}
        command = [_expanded(word, variables).replace("0.0.0.0", "127.0.0.1") for word in container["args"]]
        quiet = {"stdout": subprocess.DEVNULL, "stderr": None}
        command += ["--host=127.0.0.1", *addresses]
        self._stack.enter_context(running(command, env=os.environ | variables, **quiet))

    def pods(self):
        statuses = self.pod_statuses
        if statuses is None:
            with socket.socket() as probe:
                listens = probe.connect_ex(("127.0.0.1", self.ports[8786])) == 0
            statuses = [_READY if listens else {"phase": "Pending"}]
        metadata = {"name": "scheduler", "namespace": "fair-dask"}
        return [{"metadata": metadata, "spec": {}, "status": status} for status in statuses]


def _expanded(text, variables):
    return re.sub(r"\$\$|\$\((\w+)\)", lambda m: variables.get(m[1], m[0]) if m[1] else "$", text)


def _value_of(entry, variables):
    if "value" in entry:
        return _expanded(entry["value"], variables)
    reference = entry["valueFrom"]["secretKeyRef"]
    return SECRETS[reference["name"], reference["key"]]


class _Discovery(web.RequestHandler):
    def get(self, path):
        self.write(_DISCOVERY[path.strip("/")])


class _Objects(web.RequestHandler):
    def initialize(self, cluster):
        self.cluster = cluster

    def refuse(self, code, message):
        self.set_status(code)
        self.write({"kind": "Status", "code": code, "message": message})

    def get(self, kind, name):
        if kind == "pods":
            self.write({"items": self.cluster.pods(), "metadata": {}})
        else:
            self.write(self.cluster.objects[kind, name] | {"status": self.cluster.status})

    def post(self, kind, _):
        manifest = json.loads(self.request.body)
        if (kind, manifest["metadata"]["name"]) in self.cluster.objects:
            return self.refuse(409, "it already exists")
        self.cluster.create(kind, manifest)
        self.write(manifest)

    def delete(self, kind, name):
        self.write(self.cluster.objects.pop((kind, name)))


class _PortForward(websocket.WebSocketHandler):
    """Each message starts with its channel: 0 for data, 1 for errors. A channel first sends its port."""

    def initialize(self, cluster):
        self.cluster = cluster

    async def open(self):
        port = int(self.get_argument("ports"))
        reader, self.writer = await asyncio.open_connection("127.0.0.1", self.cluster.ports[port])
        self.set_nodelay(True)
        for channel in (b"\0", b"\1"):
            await self.write_message(channel + port.to_bytes(2, "little"), binary=True)
        self.copying = asyncio.create_task(self.copy(reader))

    async def copy(self, reader):
        with suppress(OSError, websocket.WebSocketClosedError):
            while data := await reader.read(2**15):
                await self.write_message(b"\0" + data, binary=True)
        self.close()

    def on_message(self, message):
        self.writer.write(message[1:])

    def on_close(self):
        self.writer.close()


def _write_kubeconfig(path, port):
    config = {
        "current-context": "mock",
        "clusters": [{"name": "mock", "cluster": {"server": f"http://127.0.0.1:{port}"}}],
        "users": [{"name": "mock", "user": {"token": "none"}}],
        "contexts": [{"name": "mock", "context": {"cluster": "mock", "user": "mock"}}],
    }
    path.write_text(json.dumps(config), encoding="utf-8")


@contextmanager
def mock_kubernetes(kubeconfig):
    """Serve the API, and write a kubeconfig that names it."""
    with ExitStack() as stack:
        cluster = Cluster(stack)
        routes = [
            (r"/api/v1/namespaces/fair-dask/pods/scheduler/portforward", _PortForward, {"cluster": cluster}),
            (r".*/namespaces/fair-dask/(\w+)/?(.*)", _Objects, {"cluster": cluster}),
            (r"(.*)", _Discovery),
        ]
        sockets = netutil.bind_sockets(0, "127.0.0.1")
        _write_kubeconfig(kubeconfig, sockets[0].getsockname()[1])

        async def serve():
            server = httpserver.HTTPServer(web.Application(routes))
            server.add_sockets(sockets)
            return server

        runner = LoopRunner()
        runner.start()
        stack.callback(runner.stop)
        stack.callback(runner.loop.add_callback, sync(runner.loop, serve).stop)
        yield cluster
