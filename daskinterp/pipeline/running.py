"""Running a pipeline, and asking how far it is."""

import functools
import json
import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from distributed.system import MEMORY_LIMIT

from daskinterp.cluster.connecting import connect
from daskinterp.cluster.kinds import ClusterConfig, Resources, SchedulerConfig
from daskinterp.errors import InputError, StorageError, suggestion, warn
from daskinterp.fitting.plan import Plan, make_plan, plan_application
from daskinterp.model.estimate import Estimate
from daskinterp.pipeline.config import load_pipeline
from daskinterp.pipeline.data import Data
from daskinterp.pipeline.progress import Progress
from daskinterp.pipeline.resume.damage import clear_damage, stores_named_in
from daskinterp.pipeline.resume.output import Output, export_names
from daskinterp.pipeline.stages import netting
from daskinterp.pipeline.stages.currency import AMPLE, Currency
from daskinterp.pipeline.stages.exporting import check_results
from daskinterp.pipeline.stages.ingesting import ingest
from daskinterp.pipeline.stages.sequence import Stages
from daskinterp.pipeline.table_inputs import TableInputs
from daskinterp.signals.labels import label_texts
from daskinterp.storage.locations import Location
from daskinterp.storage.lock import lock_holder, output_lock
from daskinterp.workers import Workers, active_client, active_workers

STAGES = ("select", "fit", "apply", "evaluate", "report")


def run(path: str | os.PathLike[str], *, until: str = "report", allow_import: bool = False) -> dict[str, Any]:
    """Bring a pipeline's output up to date, as `daskinterp run` does, and return what `--json` prints.

    `until` is the last stage: "select", "fit", "apply", "evaluate" or "report". If the file names no
    cluster, the active dask client is used and left as it was; with none, a local cluster is started.
    """
    return run_stages(Data(load_pipeline(path), allow_import), until, Progress())


def run_stages(data: Data, until: str, progress: Progress) -> dict[str, Any]:
    if until not in STAGES:
        raise InputError(f"{until!r} is not a stage. {suggestion(until, STAGES)}")
    wanted, output = STAGES[: STAGES.index(until) + 1], Output.checked(data.given)
    try:
        return _run_stages(data, output, wanted, progress)
    except (InputError, StorageError) as error:
        # Damage that left a file's size and time as they were shows only when the file is read.
        if not (suspects := stores_named_in(output, str(error))) or "Cannot write" in str(error):
            raise
        with output_lock(output.folder):
            if not _clear_damage(output, suspects):
                raise
    return _run_stages(Data(data.given, data.allow_import), output, wanted, progress)


def _clear_damage(output: Output, suspects: Sequence[Location] = ()) -> bool:
    damaged = clear_damage(output, suspects)
    for result in damaged:
        warn(f"{result} is damaged, and that part of it is made again.")
    return bool(damaged)


def _run_stages(data: Data, output: Output, wanted: tuple[str, ...], progress: Progress) -> dict[str, Any]:
    if "apply" not in wanted:
        _need_a_fit(data)
    planned = _planned_workers(data)
    if not data.tables or data.is_ingested:
        plan_of(data, planned).check()
    with (
        output_lock(output.folder) as lock,
        cluster_on_demand(data, [*data.locations, output.work]) as start,
    ):
        output.claim()
        if _clear_damage(output):
            data = Data(data.given, data.allow_import)
        data.save_identities()
        if ingested := ingest(data, output, progress, lock.check):
            data = data.reopened()
            plan_of(data, planned).check()  # the size of a table, or of a video, is certain only now
        currency = Currency(data, output)

        @functools.cache
        def workers() -> Workers:
            if start() != planned:  # so that an application that cannot fit is refused before the fit
                plan_of(data, start()).check()
            return start()

        stages = Stages(currency, workers, progress, lock.check)
        result = _apply_saved(stages, output, wanted) if data.saved else _fit_and_apply(stages, currency, wanted)
        notices = {"warnings": data.notices} if data.tables or data.notices else {}
        return {"output": str(output.folder), "ran": ingested | stages.ran, **notices, **result}


def _fit_and_apply(stages: Stages, currency: Currency, wanted: tuple[str, ...]) -> dict[str, Any]:
    data, output = currency.data, currency.output
    stages.select()
    if "fit" in wanted:
        stages.fit()
    if wanted[-1] == "fit":
        stages.publish_model_alone()
    if "apply" in wanted:
        stages.apply()
        stages.export()
    if "evaluate" in wanted:
        stages.evaluate()
    if "report" in wanted:
        stages.report()
    nodes = currency.nodes()
    assert nodes is not None
    net = output.stages().get("select", {}) if netting.is_chosen(data) else {}
    return {
        "net": {"nodes": label_texts(data.x.labels(nodes)), "space": net.get("space"), "epsilon": net.get("epsilon")},
        "metrics": json.loads(output.metrics.read_bytes()) if "evaluate" in wanted else None,
    }


def _apply_saved(stages: Stages, output: Output, wanted: tuple[str, ...]) -> dict[str, Any]:
    stages.apply()
    stages.export()
    if "evaluate" in wanted:
        stages.account()
    return {"net": None, "metrics": json.loads(output.metrics.read_bytes()) if "evaluate" in wanted else None}


def _need_a_fit(data: Data) -> None:
    if data.given.model:
        raise InputError(f"{data.given.file} applies a saved model, so it has no net and no fit. Use `daskinterp run`.")


def plan_of(data: Data, workers: Workers) -> Plan:
    asked, level = data.pipeline.estimate, data.pipeline.interval
    if data.saved:
        plan = plan_application(
            Estimate.of(data.saved, data.y.array, data.arrays, data.precision, level), workers, asked.chunks
        )
    else:
        plan = make_plan(data.matched(netting.likely_nodes(data)), workers, data.precision, asked.chunks, level)
    check_results(data)
    if not asked.is_integer:
        return plan
    *earlier, last = plan.stages
    written = last.written * np.dtype(asked.dtype).itemsize // np.dtype(data.precision).itemsize
    return replace(plan, stages=[*earlier, replace(last, written=written)])


@contextmanager
def with_tables_read(data: Data) -> Iterator[Data]:
    """For a plan, which leaves the output alone: tables that no run has ingested go to a scratch folder."""
    if not data.tables or data.tables.is_current:
        yield data
        return
    with tempfile.TemporaryDirectory() as folder:
        tables = TableInputs(data.given, Location(folder))
        tables.refresh(lambda *_: None)
        yield Data(data.given, data.allow_import, None, tables)


def as_workers(resources: Resources) -> Workers:
    return Workers(resources.workers, resources.threads, resources.memory_bytes or MEMORY_LIMIT)


def select_and_suggest(data: Data, count: int, space: str | None, progress: Progress) -> dict[str, Any]:
    """Say where to measure next, and choose the net once there are references enough for it."""
    _need_a_fit(data)
    output = Output.checked(data.pipeline)
    if not data.is_ingested:
        with output_lock(output.folder) as lock:
            output.claim()
            data.save_identities()
            ingest(data, output, progress, lock.check)
        data = data.reopened()
    with cluster_on_demand(data, [data.sources["observed"].location]) as workers:
        suggested = netting.measure_next(data, count, space, workers)
    needed = (data.pipeline.net and data.pipeline.net.size) or 1
    selected = run_stages(data, "select", progress) if suggested["references"] >= needed else {}
    return selected | {"suggested": suggested}


@contextmanager
def cluster_on_demand(data: Data, stores: list[Location]) -> Iterator[Callable[[], Workers]]:
    """A function that starts the cluster, so that a run with nothing to do queues no job."""
    with ExitStack() as stack:
        yield functools.cache(lambda: as_workers(stack.enter_context(connect(_cluster(data), stores=stores))))


def _cluster(data: Data) -> ClusterConfig | None:
    return data.pipeline.cluster if "cluster" in data.pipeline.model_fields_set else None


def _planned_workers(data: Data) -> Workers:
    if isinstance(_cluster(data), SchedulerConfig):
        return AMPLE  # only the scheduler knows
    if _cluster(data) is None and active_client():
        return active_workers()
    return as_workers(data.pipeline.cluster.resources())


def status(data: Data) -> dict[str, Any]:
    """Each stage's state: "done", "partial", "stale" (made from other inputs or settings) or "missing"."""
    output = Output.checked(data.pipeline)
    currency, records = Currency(data, output), output.stages()
    checks: dict[str, Callable[[], bool]] = {
        **({"ingest": lambda: data.is_ingested} if data.caches or data.tables else {}),
        "select": lambda: currency.nodes() is not None,
        "fit": lambda: currency.model_store() is not None,
        "apply": lambda: currency.applying.is_done(),
        **{f"export {kind}": functools.partial(currency.is_exported, kind) for kind in export_names(data.pipeline)},
        "evaluate": currency.is_evaluated,
        "report": currency.is_reported,
    }
    if data.saved:
        checks = {name: one for name, one in checks.items() if name not in ("select", "fit", "report")}
        checks["evaluate"] = currency.is_accounted
    stages: dict[str, dict[str, Any]] = {}
    for name, is_done in checks.items():
        ready = all(stages[earlier]["state"] == "done" for earlier in ("ingest", *STAGES[:3]) if earlier in stages)
        record = {key: value for key, value in records.get(name, {}).items() if key in ("finished", "seconds")}
        stages[name] = {
            "state": "done" if ready and is_done() else "stale" if record else "missing",
            **record,
        }
        unfinished = name == "apply" and ready and stages[name]["state"] != "done"
        if unfinished and (ledger := currency.applying.unfinished()):
            stages[name] = {
                "state": "partial",
                "written": int(ledger.written.sum()),
                "chunks": ledger.written.size,
            }
    return {
        "output": str(output.folder),
        "complete": all(stage["state"] == "done" for stage in stages.values()),
        "running": lock_holder(output.folder),
        "stages": stages,
    }
