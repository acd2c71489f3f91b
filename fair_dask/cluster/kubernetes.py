"""A scheduler and workers as pods, through the Dask Kubernetes operator."""

import getpass
import os
import shlex
import uuid
from contextlib import ExitStack
from functools import partial
from typing import Any

import dask
import yaml
from dask_kubernetes import operator
from dask_kubernetes.exceptions import ValidationError
from dask_kubernetes.operator.validation import validate_cluster_name
from distributed import Client

from fair_dask.checks import check_whole
from fair_dask.cluster.config import ClusterConfig, Description, Size
from fair_dask.cluster.signals import open_whole
from fair_dask.errors import ClusterError, InputError

_HONOURED = (
    *("name", "namespace", "image", "env", "resources", "worker-command", "count.start", "idle-timeout"),
    *("scheduler-service-type", "port-forward-cluster-ip", "scheduler-forward-port", "resource-timeout"),
)
"""The other keys belong to dask-kubernetes's older cluster, or would leave pods running."""


def describe(config: ClusterConfig) -> Description:
    size, manifest = _plan(config)
    return Description(f"{size} on Kubernetes", yaml.safe_dump(manifest, sort_keys=False))


def start(config: ClusterConfig, stack: ExitStack) -> Client:
    size, manifest = _plan(config)
    make = partial(operator.KubeCluster, custom_cluster_spec=manifest, shutdown_on_close=True, quiet=True)
    try:
        cluster = open_whole(stack, make)
    except Exception as error:  # the Kubernetes client's errors have no common base
        raise ClusterError(
            f"Kubernetes did not start the cluster ({type(error).__name__}: {error}). Check that "
            "`kubectl get daskclusters` works, and that the image can be pulled."
        ) from error
    if size.adaptive:
        cluster.adapt(minimum=size.minimum, maximum=size.maximum)
    return open_whole(stack, partial(Client, cluster))


def _plan(config: ClusterConfig) -> tuple[Size, dict[str, Any]]:
    pods = dask.config.get("kubernetes")
    _check(config, pods)
    count = check_whole(pods["count"]["start"], "kubernetes.count.start", least=0) or 1
    size = config.size or Size(count, count)
    command = pods["worker-command"]
    manifest = operator.make_cluster_spec(
        name=_name(str(pods["name"])),
        image=pods["image"],
        n_workers=size.minimum,
        resources=pods["resources"],
        env={str(name): str(value) for name, value in pods["env"].items()},
        worker_command=shlex.split(command) if isinstance(command, str) else list(map(str, command)),
        idle_timeout=check_whole(pods["idle-timeout"] or 0, "kubernetes.idle-timeout", least=0),
    )
    if pods["namespace"]:
        manifest["metadata"]["namespace"] = pods["namespace"]
    return size, manifest


def _check(config: ClusterConfig, pods: dict[str, Any]) -> None:
    for key in config.settings:
        if key.startswith("kubernetes.") and key.removeprefix("kubernetes.") not in _HONOURED:
            raise InputError(f"{key} would have no effect. The keys that do are {', '.join(_HONOURED)}.")
    if pods["image"].startswith("ghcr.io/dask/dask:"):
        raise InputError("Dask's own image lacks fair-dask. Set kubernetes.image to one that has it.")
    if pods["scheduler-service-type"] != "ClusterIP":
        raise InputError(
            "kubernetes.scheduler-service-type would expose a scheduler that has no TLS. Use ClusterIP, "
            "which is reached through a port forward."
        )
    for name, amounts in pods["resources"].items():
        if name not in ("requests", "limits") or not isinstance(amounts, dict):
            raise InputError(
                f"kubernetes.resources.{name} is not valid. Give requests and limits, with cpu and memory."
            )


def _name(template: str) -> str:
    try:
        name = template.format_map({**os.environ, "user": getpass.getuser(), "uuid": uuid.uuid4().hex[:10]})
        validate_cluster_name(name)
    except (KeyError, ValueError, ValidationError) as error:
        raise InputError(
            f"kubernetes.name is {template!r}. Give a short name of lower-case letters, digits and hyphens."
        ) from error
    return name
