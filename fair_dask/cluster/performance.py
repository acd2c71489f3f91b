"""Dask's performance report, saved as one page that needs no network."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from fair_dask.files.staging import staged


@contextmanager
def performance_report(target: str | os.PathLike[str], *, overwrite: bool) -> Iterator[None]:
    """Record the work on the active Client, and save the report if the work succeeds."""
    import distributed

    recorder = distributed.performance_report(mode="inline")
    recorder.__enter__()
    yield
    with staged(target, overwrite=overwrite, kind="file") as path:
        recorder.filename = str(path)
        distributed.get_client().sync(recorder.__aexit__, None, None, None, code="")
