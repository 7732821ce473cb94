"""What a run tells of itself as it goes."""

import logging
import time

log = logging.getLogger("daskinterp")
_SECONDS_BETWEEN_LINES = 5.0


class Progress:
    """Plain lines, to the "daskinterp" logger. The command line draws bars instead where it can."""

    def __init__(self) -> None:
        self._next_line = 0.0

    def started(self, stage: str) -> None:
        log.info("%s: started", stage)

    def advanced(self, stage: str, done: int, total: int, unit: str = "chunks") -> None:
        if time.monotonic() >= self._next_line:
            self._next_line = time.monotonic() + _SECONDS_BETWEEN_LINES
            log.info("%s: %d of %d %s", stage, done, total, unit)

    def finished(self, stage: str, seconds: float) -> None:
        log.info("%s: done in %.1f s", stage, seconds)

    def skipped(self, stage: str) -> None:
        log.info("%s: up to date", stage)
