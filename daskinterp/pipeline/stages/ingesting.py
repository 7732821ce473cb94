"""The ingest stage: tables and files of frames become signal stores in the output's work folder."""

import itertools
import time
from collections.abc import Callable
from typing import Any

from daskinterp.pipeline.data import Data
from daskinterp.pipeline.progress import Progress
from daskinterp.pipeline.resume.output import INGESTED, Output
from daskinterp.pipeline.table_inputs import STORE, SUMS

_SECONDS_BETWEEN_CHECKS = 1.0


def ingest(data: Data, output: Output, progress: Progress, check_lock: Callable[[], None]) -> dict[str, Any]:
    """With the lock held. Returns the stage's record by its name, if it ran; `data` must then be reopened."""
    used = {source.cache.store.name for source in data.sources.values() if source.cache}
    used |= {STORE, SUMS} if data.tables else set()
    for name in output.work.children():
        if name.startswith(INGESTED) and name not in used:
            output.discard(output.work / name)
    stale = [cache for cache in data.caches if not cache.is_current]
    if data.is_ingested:
        if data.caches or data.tables:
            progress.skipped("ingest")
        return {}
    total = sum(next(iter(cache.survey.sizes.values())) for cache in stale)
    counter, started = itertools.count(1), time.monotonic()
    checked = started

    counts: dict[str, int] = {}

    def advanced(done: int, total: int, unit: str) -> None:
        nonlocal checked
        if time.monotonic() > checked + _SECONDS_BETWEEN_CHECKS:
            check_lock()
            checked = time.monotonic()
        counts[unit] = done
        progress.advanced("ingest", done, total, unit)

    progress.started("ingest")
    if data.tables and not data.tables.is_current:
        data.tables.refresh(lambda done, files: advanced(done, files, "files"))
    for cache in stale:
        cache.refresh(lambda: advanced(next(counter), total, "frames"))
    for made in filter(None, [*stale, data.tables]):
        output.seals.seal_store(made.store)
    facts = {**counts, "seconds": round(time.monotonic() - started, 3)}
    output.record("ingest", **facts)
    progress.finished("ingest", facts["seconds"])
    return {"ingest": facts}
