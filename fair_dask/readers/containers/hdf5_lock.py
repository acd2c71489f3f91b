"""Keeping the garbage collector out of fsspec's thread while h5py reads a remote file.

h5py holds its one lock while it waits for that thread. A collection there that frees an h5py object needs the
same lock, and both then wait for ever (h5py issue 2019).
"""

import gc
import threading
from collections.abc import Iterator
from contextlib import contextmanager


class _Pause:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._readers = 0
        self._was_enabled = False

    def begin(self) -> None:
        with self._lock:
            if not self._readers:
                self._was_enabled = gc.isenabled()
                gc.disable()
            self._readers += 1

    def end(self) -> None:
        with self._lock:
            self._readers -= 1
            if not self._readers and self._was_enabled:
                gc.enable()
            is_overdue = self._readers > 0 and self._was_enabled
        if is_overdue:  # reads may overlap for a whole pass, and this thread can afford to wait for the lock
            gc.collect(1)


_pause = _Pause()


@contextmanager
def collector_paused() -> Iterator[None]:
    _pause.begin()
    try:
        yield
    finally:
        _pause.end()
