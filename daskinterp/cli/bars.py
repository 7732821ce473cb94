"""Progress on standard error: bars on a terminal, and plain log lines elsewhere."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import rich.console
import rich.progress

from daskinterp.pipeline.progress import Progress, log


class _Bars(Progress):
    def __init__(self, bars: rich.progress.Progress) -> None:
        self._bars = bars
        self._tasks: dict[str, rich.progress.TaskID] = {}

    def started(self, stage: str) -> None:
        self._tasks[stage] = self._bars.add_task(stage, total=None)

    def advanced(self, stage: str, done: int, total: int, unit: str = "chunks") -> None:
        self._bars.update(self._tasks[stage], completed=done, total=total)

    def finished(self, stage: str, seconds: float) -> None:
        self.advanced(stage, 1, 1)

    def skipped(self, stage: str) -> None:
        self._bars.update(self._bars.add_task(f"{stage} (up to date)", total=1), completed=1)


@contextmanager
def showing_progress() -> Iterator[Progress]:
    if sys.stderr.isatty():
        columns = (*rich.progress.Progress.get_default_columns()[:3], rich.progress.TimeElapsedColumn())
        with rich.progress.Progress(*columns, console=rich.console.Console(stderr=True)) as bars:
            yield _Bars(bars)
        return
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%Y-%m-%d %H:%M:%S"))
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield Progress()
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
