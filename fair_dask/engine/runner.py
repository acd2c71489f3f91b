"""Where graphs run: the active Dask client, a scheduler set in Dask's configuration, or local threads."""

from __future__ import annotations

import sys
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache
from itertools import count, islice
from typing import Any, TypeVar

import dask
import dask.threaded
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.system import CPU_COUNT
from dask.task_spec import DataNode, Task, TaskRef
from threadpoolctl import ThreadpoolController

from fair_dask.engine.chunking import count_parts
from fair_dask.engine.progress import progress_bar
from fair_dask.engine.workers import check_workers, collect, wait_for

_Result = TypeVar("_Result")

_FAN_IN = 4
_FETCHES = 4
_TASKS_PER_THREAD = 4
_in_a_task: ContextVar[bool] = ContextVar("in_a_task", default=False)


class _KeyedTask(Task):
    """Known by its key, which is unique. A client would otherwise hash all the arrays in a graph."""

    __slots__ = ()

    def __dask_tokenize__(self) -> Any:
        return self.key


class _KeyedData(DataNode):
    __slots__ = ()
    __dask_tokenize__ = _KeyedTask.__dask_tokenize__


@dataclass
class Graph:
    """A Dask graph being built. Its tasks carry the names that the dashboard shows."""

    name: str
    tasks: dict[Any, Any] = field(default_factory=dict)
    fuses: bool = False
    """Whether each first merge does its own reads, which leaves a quarter of the tasks and transfers."""
    known: dict[Any, TaskRef] = field(default_factory=dict)
    """Tasks that their builder wants to find again."""
    _numbers: Iterator[int] = field(default_factory=count)
    _token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def _key(self, suffix: str) -> tuple[str, int]:
        return f"{self.name}{suffix}-{self._token}", next(self._numbers)

    def share(self, value: object) -> TaskRef:
        """A value that several tasks need, sent once."""
        key = self._key("-input")
        self.tasks[key] = _KeyedData(key, value)
        return TaskRef(key)

    def add(
        self, function: Callable[..., Any], *arguments: Any, step: str = "", reads: bool = False
    ) -> TaskRef:
        """A task. One that `reads` the matrix is queued by a cluster until a worker is free for it."""
        key = self._key(f"-{step}" if step else "")
        self.tasks[key] = _KeyedTask(key, function, *arguments, _data_producer=reads)
        return TaskRef(key)

    def merge(self, function: Callable[..., Any], parts: Sequence[TaskRef]) -> TaskRef:
        """Reduce as a tree whose shape does not depend on the scheduler, so neither does rounding."""
        first = True
        while len(parts) > 1:
            runs = [parts[start : start + _FAN_IN] for start in range(0, len(parts), _FAN_IN)]
            parts = [self._merge_run(function, run, first) if len(run) > 1 else run[0] for run in runs]
            first = False
        return parts[0]

    def _merge_run(self, function: Callable[..., Any], run: Sequence[TaskRef], are_leaves: bool) -> TaskRef:
        if not (self.fuses and are_leaves and all(self.tasks[part.key].data_producer for part in run)):
            return self.add(function, *run, step="merge")
        key, reads = run[0].key, [self.tasks.pop(part.key) for part in run]
        self.tasks[key] = _KeyedTask(key, function, *reads, _data_producer=True)
        return TaskRef(key)


@contextmanager
def serially() -> Iterator[None]:
    """Run passes in the calling thread. For code that is itself a Dask task."""
    token = _in_a_task.set(True)
    try:
        yield
    finally:
        _in_a_task.reset(token)


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (SciPy brings a BLAS of its own, which must be loaded to be found)

    return ThreadpoolController()


def _each(function: Callable[..., _Result], calls: Sequence[tuple[Any, ...]], *shared: Any) -> list[_Result]:
    with serially():
        return [function(*shared, *arguments) for arguments in calls]


def regroup(flat: Sequence[_Result], like: Sequence[Sequence[object]]) -> list[list[_Result]]:
    """Cut a flat list into runs as long as the lists of `like`."""
    items = iter(flat)
    return [list(islice(items, len(run))) for run in like]


def shares(items: Sequence[_Result], parts: int) -> list[Sequence[_Result]]:
    """At most `parts` consecutive runs of nearly equal length."""
    parts = max(1, min(parts, len(items)))
    return [items[len(items) * i // parts : len(items) * (i + 1) // parts] for i in range(parts)]


@dataclass(frozen=True)
class Runner:
    """Runs graphs on one scheduler."""

    get: Callable[..., Any]
    client: Any = None

    @classmethod
    def current(cls, probe: Callable[[], object] | None = None) -> Runner:
        """The scheduler that Dask would use here. A cluster's workers must be able to run `probe`."""
        if _in_a_task.get():
            return cls(dask.get)
        # Asking Dask would import `distributed`, which is slow; without that import there is no client.
        chosen = "distributed" in sys.modules or dask.config.get("scheduler", None)
        get = (get_scheduler() if chosen else None) or dask.threaded.get
        client: Any = getattr(get, "__self__", None)
        if not hasattr(client, "scheduler_info"):
            return cls(get)
        check_workers(client, probe)
        return cls(get, client)

    @classmethod
    def here(cls) -> Runner:
        """This machine's threads, whatever cluster there is."""
        return cls(dask.get if _in_a_task.get() else dask.threaded.get)

    @property
    def local(self) -> Runner:
        """This machine's threads, for steps whose statistics take longer to send than to work on."""
        return self if self.client is None else Runner.here()

    @property
    def threads(self) -> int:
        if self.client is not None:
            return max(1, sum(self.client.nthreads().values()))
        return 1 if self.get is dask.get else int(dask.config.get("num_workers", None) or CPU_COUNT)

    def should_fuse(self, n_tiles: int) -> bool:
        """A cluster pays for every task, but each of its threads must still get several."""
        return self.client is not None and n_tiles >= _FAN_IN * _TASKS_PER_THREAD * self.threads

    def compute(self, graph: Graph, outputs: Sequence[TaskRef]) -> list[Any]:
        """The values of these tasks."""
        results = self._run(graph, outputs)
        if self.client is None:
            return results
        return collect(self.client, results)

    def fill(self, graph: Graph, outputs: Sequence[TaskRef], targets: Sequence[Any]) -> None:
        """Copy each task's value into its target. Threads do so as they go, and keep no second copy."""
        if self.get in (dask.threaded.get, dask.get):
            pairs = zip(targets, outputs, strict=True)
            self._run(
                graph, [graph.add(target.__setitem__, ..., part, step="copy") for target, part in pairs]
            )
            return
        results = self._run(graph, outputs)
        step = count_parts(len(results), _FETCHES)
        for start in range(0, len(results), step):  # workers drop each share once it has arrived
            self._copy(results[:step], targets[start : start + step])
            del results[:step]

    def _copy(self, results: list[Any], targets: Sequence[Any]) -> None:
        values = results if self.client is None else collect(self.client, results)
        for target, value in zip(targets, values, strict=True):
            target[...] = value

    def persist(self, graph: Graph, outputs: Sequence[TaskRef]) -> list[Any]:
        """Handles to values that stay where they were computed, to be used as arguments of later tasks."""
        results = self._run(graph, outputs)
        return results if self.client is not None else [DataNode(None, value) for value in results]

    def map(
        self,
        name: str,
        function: Callable[..., _Result],
        *columns: Iterable[Any],
        shared: Sequence[object] = (),
    ) -> list[_Result]:
        """`function` on each row of the columns, fanned out as tasks. `shared` arguments come first."""
        calls = list(zip(*columns, strict=True))
        if not calls:
            return []
        graph = Graph(name)
        runs = shares(calls, _TASKS_PER_THREAD * self.threads)
        common = [graph.share(value) for value in shared]
        outputs = [graph.add(_each, function, run, *common) for run in runs]
        return [result for run in self.compute(graph, outputs) for result in run]

    def _run(self, graph: Graph, outputs: Sequence[TaskRef]) -> list[Any]:
        keys = [output.key for output in outputs]
        if self.client is not None:
            return self._submit(graph, keys)
        if _in_a_task.get():
            return list(self.get(graph.tasks, keys))
        with progress_bar(graph.name, None) as bar, _blas().limit(limits=1):

            def advance(_key: object, _result: object, _graph: object, state: Any, _worker: object) -> None:
                bar.total = sum(len(state[stage]) for stage in ("ready", "waiting", "running", "finished"))
                bar.update()

            # Passed, not registered: Dask's registry is global, and other threads may be computing too.
            callbacks = [*Callback.active, (None, None, None, advance, None)]
            return list(self.get(graph.tasks, keys, callbacks=callbacks))

    def _submit(self, graph: Graph, keys: list[Any]) -> list[Any]:
        # Masks and weights travel in the graph, not by scatter, so that they outlive a lost worker.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "100GiB"}):
            futures: list[Any] = self.client.get(graph.tasks, keys, sync=False)
        with progress_bar(graph.name, len(futures)) as bar:
            wait_for(self.client, futures, lambda: bar.update(sum(f.done() for f in futures) - bar.n))
        for future in futures:
            if future.status == "error":
                future.result()
        return futures
