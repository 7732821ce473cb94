"""How much memory a task needs, and the refusal of one that cannot fit."""

from dataclasses import dataclass

from dask.utils import format_bytes
from distributed.system import MEMORY_LIMIT

from daskinterp.engine.reading.sources import Footprint
from daskinterp.errors import InputError
from daskinterp.workers import USABLE_SHARE, Workers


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
            needed = workers.peak(self.task_memory) / USABLE_SHARE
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


def task_memory(extract: Footprint, written: int, piece: int, matrices: int) -> int:
    """The peak of one task.

    An extract may be copied once, to decode or transpose it. What is written is also held while
    being encoded. A piece is held as terms, as their masked copies, and as the stack.
    """
    passing = max(extract.held + extract.scratch, 2 * written)
    return extract.blocks + extract.held + extract.mended + written + passing + 4 * piece + matrices


def remedy(extract: Footprint, matrices: int) -> str:
    if extract.scratch + extract.blocks > max(matrices, extract.held):
        return "store the input in smaller chunks, since a chunk is decoded whole"
    return "use fewer terms or components" if matrices > extract.held else "use smaller chunks or shorter halos"
