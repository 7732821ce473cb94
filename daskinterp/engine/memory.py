"""How much memory there is, and how much a task needs. Pure arithmetic, but for `active_workers`."""

from dataclasses import dataclass

import dask
from dask.system import CPU_COUNT
from dask.utils import format_bytes
from distributed.system import MEMORY_LIMIT

from daskinterp.engine.graph import active_client
from daskinterp.engine.sources import Footprint
from daskinterp.errors import InputError

#: A worker process with the libraries loaded, and what its allocator holds back.
IDLE_WORKER = 260 * 2**20
# Above this share of its limit, a worker pauses.
_USABLE = 0.8
# Larger blocks are no faster.
_PREFERRED_BLOCK = 144 * 2**20


@dataclass(frozen=True)
class Workers:
    """What the tasks run on. Threads in one process count as one worker."""

    count: int
    threads: int  # each
    memory: int  # each

    @property
    def task_limit(self) -> int:
        return max(0, int(_USABLE * self.memory) - IDLE_WORKER) // self.threads

    @property
    def block_target(self) -> int:
        return min(_PREFERRED_BLOCK, self.task_limit // 3)

    def peak(self, task_bytes: int) -> int:
        return IDLE_WORKER + self.threads * task_bytes


@dataclass(frozen=True)
class Cost:
    """What a stage will take, from metadata alone. Sizes are in bytes, uncompressed."""

    stage: str
    tasks: int
    block: dict[str, int]
    read: int
    written: int
    task_memory: int
    driver_memory: int
    remedy: str  # for the largest part of the task's memory

    def check(self, workers: Workers) -> None:
        """Refuse a stage that cannot fit."""
        if self.task_memory > workers.task_limit:
            needed = workers.peak(self.task_memory) / _USABLE
            raise InputError(
                f"The {self.stage} needs {format_bytes(self.task_memory)} for each task, and a worker of "
                f"{format_bytes(workers.memory)} with {workers.threads} thread(s) can spare "
                f"{format_bytes(workers.task_limit)}. Give each worker {format_bytes(int(needed) + 2**20)} "
                f"of memory, or fewer threads, or {self.remedy}."
            )
        if self.driver_memory > MEMORY_LIMIT:
            raise InputError(
                f"The {self.stage} needs {format_bytes(self.driver_memory)} in this process, which has "
                f"{format_bytes(MEMORY_LIMIT)}. Use fewer nodes (see select_net), terms or components."
            )


def task_memory(window: Footprint, written: int, piece: int, matrices: int) -> int:
    """The peak of one task.

    A window may be copied once, to decode or transpose it. What is written is also held while
    being encoded. A piece is held as terms, as their masked copies, and as the stack.
    """
    passing = max(window.held + window.scratch, 2 * written)
    return window.blocks + window.held + written + passing + 4 * piece + matrices


def remedy(window: Footprint, matrices: int) -> str:
    if window.scratch + window.blocks > max(matrices, window.held):
        return "store the input in smaller chunks, since a chunk is decoded whole"
    return "use fewer terms or components" if matrices > window.held else "use smaller chunks or shorter halos"


def active_workers() -> Workers:
    client = active_client()
    known = client.scheduler_info(n_workers=-1)["workers"].values() if client else []
    if not known:
        return Workers(1, dask.config.get("num_workers", None) or CPU_COUNT, MEMORY_LIMIT)
    tightest = min(known, key=lambda worker: (worker["memory_limit"] or MEMORY_LIMIT) / worker["nthreads"])
    return Workers(len(known), tightest["nthreads"], tightest["memory_limit"] or MEMORY_LIMIT)
