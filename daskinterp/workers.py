"""What tasks run on, and how much memory each may take."""

from dataclasses import dataclass

import dask
from dask.system import CPU_COUNT
from distributed import Client
from distributed.system import MEMORY_LIMIT

#: A worker process with the libraries loaded, and what its allocator holds back.
IDLE_WORKER = 260 * 2**20
# Above this share of its limit, a worker pauses.
USABLE_SHARE = 0.8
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
        return max(0, int(USABLE_SHARE * self.memory) - IDLE_WORKER) // self.threads

    @property
    def block_target(self) -> int:
        return min(_PREFERRED_BLOCK, self.task_limit // 3)

    def peak(self, task_bytes: int) -> int:
        return IDLE_WORKER + self.threads * task_bytes


def active_client() -> Client | None:
    """The distributed client that a compute would use now."""
    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if isinstance(owner, Client) else None


def active_workers() -> Workers:
    client = active_client()
    known = client.scheduler_info(n_workers=-1)["workers"].values() if client else []
    if not known:
        return Workers(1, dask.config.get("num_workers", None) or CPU_COUNT, MEMORY_LIMIT)
    tightest = min(known, key=lambda worker: (worker["memory_limit"] or MEMORY_LIMIT) / worker["nthreads"])
    return Workers(len(known), tightest["nthreads"], tightest["memory_limit"] or MEMORY_LIMIT)
