"""A dask graph under construction."""

import collections
import uuid
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import dask
import dask.array as da
import dask.threaded
import numpy as np
from dask.callbacks import Callback
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, List, Task, TaskRef
from distributed import Future, as_completed, wait

from daskinterp.arrays import Rows
from daskinterp.engine.allocator import reusing_memory
from daskinterp.workers import active_client

# The alphas of a million signals are 8 MB, sent once. Dask's warning would ask for what is done already.
_LARGE_GRAPH = {"distributed.admin.large-graph-warning-threshold": "256MB"}


class Graph:
    """Tasks, and the dask arrays whose blocks they use."""

    def __init__(self, reuses_memory: bool = False) -> None:
        self._wrapper = (reusing_memory,) if reuses_memory else ()
        self._token = uuid.uuid4().hex
        self._tasks: dict[Any, Any] = {}
        self._arrays: dict[str, Any] = {}
        self._shared: dict[Hashable, Any] = {}

    def name(self, label: str) -> str:
        return f"daskinterp-{label}-{self._token}"

    def add(self, label: str, function: Callable[..., Any], *args: Any, index: Sequence[int] = ()) -> TaskRef:
        key: Any = (self.name(label), *(index or [len(self._tasks)]))
        self._tasks[key] = Task(key, *(*self._wrapper, function, *args))
        return TaskRef(key)

    def constant(self, value: Any) -> TaskRef:
        """A value that is put in the graph once, however many tasks use it."""

        def store() -> TaskRef:
            key = (self.name("constant"), len(self._tasks))
            self._tasks[key] = DataNode(key, value)
            return TaskRef(key)

        return self.once(id(value), store)

    def once(self, identity: Hashable, make: Callable[[], Any]) -> Any:
        """What `make` returned the first time that this identity was asked for."""
        if identity not in self._shared:
            self._shared[identity] = make()
        return self._shared[identity]

    def use(self, held: Any) -> TaskRef:
        """One of the results of `hold`."""
        if not isinstance(held, Future):
            return self.constant(held)
        self._tasks[held.key] = held
        return TaskRef(held.key)

    def block(self, array: da.Array, index: Sequence[int]) -> TaskRef:
        self._arrays[array.name] = array
        return TaskRef((array.name, *index))

    def tree(self, label: str, combine: Callable[..., Any], parts: list[TaskRef], fan_in: int) -> TaskRef:
        """Reduce `parts` with `combine`, which takes a list."""
        while len(parts) > 1:
            groups = [parts[start : start + fan_in] for start in range(0, len(parts), fan_in)]
            parts = [self.add(label, combine, List(*group)) if len(group) > 1 else group[0] for group in groups]
        return parts[0]

    def layers(self, label: str) -> HighLevelGraph:
        return HighLevelGraph.from_collections(self.name(label), dict(self._tasks), list(self._arrays.values()))

    def array(self, label: str, chunks: Any, shape: tuple[int, ...], dtype: np.dtype) -> da.Array:
        """The dask array whose blocks were added under this label, each with its index."""
        meta = np.empty((0,) * len(shape), dtype)
        return da.Array(self.layers(label), self.name(label), chunks, shape=shape, meta=meta)

    def compute(self, results: Sequence[Any], **options: Any) -> list[Any]:
        """Run on the active scheduler."""
        gathered = self.add("gather", list, List(*results))
        with dask.config.set(_LARGE_GRAPH):
            return Delayed(gathered.key, self._with_reads_inlined(gathered.key)).compute(**options)

    def hold(self, results: Sequence[TaskRef]) -> list[Any]:
        """Run, and leave the results on the workers for later graphs to `use`. On threads they are here already."""
        if (client := active_client()) is None:
            return self.compute(results)
        gathered = self.add("gather", list, List(*results))
        tasks = self._with_reads_inlined(gathered.key)
        del tasks[gathered.key]
        with dask.config.set(_LARGE_GRAPH):
            futures = client.get(tasks, [result.key for result in results], sync=False)
        finish(futures)
        return list(futures)

    def _with_reads_inlined(self, result: Any) -> dict[Any, Any]:
        """A block that only one task wants is read in that task, and so never travels between workers."""
        tasks = dict(self.layers("gather").cull({result}))
        users = collections.Counter(key for task in tasks.values() for key in getattr(task, "dependencies", ()))

        def is_lone_read(key: Any) -> bool:
            task = tasks[key]
            is_read = key not in self._tasks and isinstance(task, Task) and task.data_producer
            return is_read and users[key] == 1

        for key, task in self._tasks.items():
            if key in tasks and (reads := list(filter(is_lone_read, getattr(task, "dependencies", ())))):
                tasks[key] = task.substitute({read: tasks[read] for read in reads})
        return tasks

    def run(self, tags: Mapping[Any, Any], finished: Callable[[Any], None]) -> None:
        """Run tasks for their effects, and call `finished` with the tag of each key as it ends."""
        graph, keys = self.layers("run").cull(set(tags)), list(tags)
        client = active_client()
        if client is None:
            with Callback(posttask=lambda key, *_: finished(tags[key]) if key in tags else None):
                (dask.base.get_scheduler() or dask.threaded.get)(graph, keys)
            return
        with dask.config.set(_LARGE_GRAPH):
            futures = client.get(graph, keys, sync=False)
        try:
            for future in as_completed(futures):
                if future.status != "finished":
                    future.result()
                finished(tags[future.key])
                # Otherwise the loss of its worker would have it run again.
                future.release()
        finally:
            for future in futures:
                future.release()


def finish(futures: Sequence[Future]) -> None:
    """Wait for them, and raise any failure, without fetching a result."""
    wait(futures)
    for future in futures:
        if future.status != "finished":
            future.result()


def inline(function: Callable[..., Any], *args: Any) -> Any:
    """A call that runs inside the task that takes its result, which is thus never kept or sent."""
    return Task(None, function, *args)


def packed(rows: Rows) -> Any:
    """Rows as a task's argument. A long run of them is sent as its two ends."""
    is_run = len(rows) > 64 and (np.diff(rows) == 1).all()
    return inline(np.arange, int(rows[0]), int(rows[-1]) + 1) if is_run else rows
