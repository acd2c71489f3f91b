"""Keeps Ctrl-C and SIGTERM from cutting short the start or the cancellation of workers."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from multiprocessing import resource_tracker
from typing import Any, TypeVar

Resource = TypeVar("Resource")


def open_whole(stack: ExitStack, start: Callable[[], Resource]) -> Resource:
    """Start something and have `stack` close it, with no moment at which a signal could orphan it."""
    with signals_postponed(), _children_ignore_ctrl_c():
        resource = start()
        stack.callback(_close_whole, resource)
    return resource


def _close_whole(resource: Any) -> None:
    with signals_postponed():
        resource.close()


@contextmanager
def signals_postponed() -> Iterator[None]:
    """Act on Ctrl-C and SIGTERM only on leaving, and then with the handlers that were there on entering."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[int] = []
    previous = {
        number: signal.signal(number, lambda number, _frame: received.append(number))
        for number in (signal.SIGINT, signal.SIGTERM)
        if signal.getsignal(number) is not None
    }
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
        if received:
            signal.raise_signal(received[0])


@contextmanager
def _children_ignore_ctrl_c() -> Iterator[None]:
    """A terminal sends Ctrl-C to workers and to `sbatch` too, but only the driver should act on it.

    The cluster's event-loop thread inherits the mask set here, and so does every process it starts.
    """
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # started later, it would clear the mask
    previous = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, previous)
