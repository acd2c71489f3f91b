"""Requests to Kubernetes, each with a time limit. dask-kubernetes's own cluster waits without one."""

import asyncio
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import kr8s.asyncio
from distributed.utils import LoopRunner
from kr8s.asyncio.objects import Pod, new_class

from fair_dask.cluster.addresses import LOOPBACK
from fair_dask.errors import ClusterError

Answer = TypeVar("Answer")

API_VERSION = "kubernetes.dask.org/v1"
_KINDS = {kind: new_class(kind, API_VERSION) for kind in ("DaskCluster", "DaskAutoscaler")}
_REQUEST_SECONDS = 20.0


class Refused(ClusterError):
    """Kubernetes answered a request with an error, so the request had no effect."""


class Kubernetes:
    """One namespace of the cluster that `kubectl` would use."""

    def __init__(self, loop: asyncio.AbstractEventLoop, namespace: str | None) -> None:
        self._loop = loop
        self._api = self._ask("connect", kr8s.asyncio.api)
        self.namespace = namespace or self._api.namespace

    def create(self, manifest: dict[str, Any]) -> None:
        self._ask(f"create a {manifest['kind']}", self._object(manifest).create)

    def delete(self, manifest: dict[str, Any]) -> None:
        async def delete() -> None:
            with suppress(kr8s.NotFoundError):
                await self._object(manifest).delete()

        self._ask(f"delete a {manifest['kind']}", delete)

    def status(self, manifest: dict[str, Any]) -> dict[str, Any]:
        found = self._object(manifest)
        self._ask(f"read a {manifest['kind']}", found.refresh)
        return dict(found.raw.get("status") or {})

    def pods(self, cluster: str, role: str) -> list[Any]:
        async def pods() -> list[Any]:
            labels = {"dask.org/cluster-name": cluster, "dask.org/component": role}
            return [pod async for pod in self._api.get(Pod, namespace=self.namespace, label_selector=labels)]

        return self._ask("list pods", pods)

    @contextmanager
    def forwarded(self, pod: Any, port: int, local_port: int) -> Iterator[str]:
        """An address on loopback that leads to a pod's port."""
        forward = pod.portforward(port, local_port, address=LOOPBACK)
        self._ask("forward a port", forward.__aenter__)
        try:
            yield f"{LOOPBACK}:{forward.local_port}"
        finally:
            for server in forward.servers:  # leaving `forward` would wait for a browser's open connections
                self._loop.call_soon_threadsafe(server.close)

    def _object(self, manifest: dict[str, Any]) -> Any:
        return _KINDS[manifest["kind"]](manifest, namespace=self.namespace, api=self._api)

    def _ask(self, purpose: str, request: Callable[[], Awaitable[Answer]]) -> Answer:
        async def limited() -> Answer:
            return await asyncio.wait_for(request(), _REQUEST_SECONDS)

        try:
            return asyncio.run_coroutine_threadsafe(limited(), self._loop).result()
        except Exception as error:  # the Kubernetes client's errors have no common base
            kind = Refused if _is_refusal(error) else ClusterError
            reason = str(error).partition("\n")[0] or type(error).__name__
            raise kind(
                f'The request to {purpose} failed on Kubernetes ("{reason}"). Check that '
                "`kubectl get daskclusters` works, and what it lists."
            ) from error


def _is_refusal(error: Exception) -> bool:
    return (
        isinstance(error, kr8s.ServerError) and error.response is not None and error.response.is_client_error
    )


@contextmanager
def open_kubernetes(namespace: str | None) -> Iterator[Kubernetes]:
    """Requests and port forwards run in a thread, so that Ctrl-C reaches the caller while it waits."""
    runner = LoopRunner()
    runner.start()
    try:
        loop: Any = runner.loop
        yield Kubernetes(loop.asyncio_loop, namespace)
    finally:
        runner.stop()
