"""Workers as jobs in SLURM, PBS, SGE or LSF, which reach the driver's scheduler over mutual TLS."""

import math
import shutil
import tempfile
from contextlib import ExitStack
from functools import partial
from typing import Any

import dask
import dask_jobqueue
from distributed import Client, Security

from fair_dask.cluster.config import ClusterConfig, Description
from fair_dask.cluster.jobs import JobKeeper
from fair_dask.cluster.queue_options import QueueOptions, queue_options
from fair_dask.cluster.signals import open_whole
from fair_dask.cluster.tls import ROLES, configured_security, has_certificates, temporary_certificate
from fair_dask.engine.workers import explain_absence_by
from fair_dask.errors import ClusterError
from fair_dask.wording import logger

_log = logger(__name__)


def describe(config: ClusterConfig) -> Description:
    options = queue_options(config)
    if has_certificates():
        security = configured_security(ROLES)
    else:
        cert, key = (str(options.key_folder / "tls-RUN" / name) for name in ("cert.pem", "key.pem"))
        security = Security(tls_ca_file=cert, tls_worker_cert=cert, tls_worker_key=key)
    job_class = JobKeeper().job_class(_cluster_class(config).job_cls)
    logs = options.job["log_directory"]
    with tempfile.TemporaryDirectory() as stand_in:  # a job creates its log folder even if never submitted
        job_options = options.job | {"log_directory": logs and stand_in}
        job = job_class("tls://SCHEDULER", name="WORKER", protocol="tls://", security=security, **job_options)
        script = job.job_script().replace(stand_in, logs or "")
    return Description(_summary(config, options), script)


def start(config: ClusterConfig, stack: ExitStack) -> Client:
    options = queue_options(config)
    cluster_class = _cluster_class(config)
    keeper = JobKeeper()
    submit = cluster_class.job_cls.submit_command
    if shutil.which(submit) is None:
        raise ClusterError(
            f"This machine has no {submit}. Run the command on a login node, or use --cluster local."
        )
    if not has_certificates():
        files = stack.enter_context(temporary_certificate(options.key_folder))
        stack.enter_context(dask.config.set(files.settings()))
    make = partial(
        cluster_class,
        job_cls=keeper.job_class(cluster_class.job_cls),
        security=configured_security(ROLES),
        scheduler_options=options.scheduler,
        silence_logs=False,
        **options.job,
    )
    try:
        keeper.cluster = cluster = open_whole(stack, make)
    except RuntimeError as error:
        raise ClusterError(f"{error}. Check the interface or host in the cluster's config.") from error
    cluster.scheduler.add_plugin(keeper)
    client = open_whole(stack, partial(Client, cluster))
    explain_absence_by(client, keeper.why_none_will_come)
    _log.info("Asking for %s.", _summary(config, options))
    options.size.apply(cluster)
    return client


def _cluster_class(config: ClusterConfig) -> Any:
    return getattr(dask_jobqueue, f"{config.kind.upper()}Cluster")


def _summary(config: ClusterConfig, options: QueueOptions) -> str:
    jobs = math.ceil(options.size.maximum / options.processes)
    where = options.scheduler.get("host") or f"interface {options.scheduler['interface']}"
    reach = " (loopback, so jobs on other machines cannot reach it)" if options.on_loopback else ""
    count = f"up to {jobs}" if options.size.adaptive else jobs
    noun = "jobs" if jobs > 1 else "job"
    return f"{options.size} in {count} {config.kind.upper()} {noun}, with the scheduler on {where}{reach}"
