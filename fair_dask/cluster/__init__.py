"""Getting a `dask.distributed` cluster: local, from a queue or Kubernetes, or one that is running."""

from fair_dask.cluster.connection import connect
from fair_dask.cluster.tls import TLSFiles

__all__ = ["TLSFiles", "connect"]
