"""The commands that look at a pipeline and change nothing."""

from dataclasses import asdict
from typing import Any

from daskinterp.cli.common import AllowImport, AsJson, PipelineFile, open_pipeline, show, table


def plan(pipeline: PipelineFile, as_json: AsJson = False, allow_import: AllowImport = False) -> None:
    """Print the bytes, chunks, tasks and memory of a run, from metadata alone. Exits 2 if it cannot fit."""
    data = open_pipeline(pipeline, allow_import)
    from daskinterp.pipeline.resume.output import Output
    from daskinterp.pipeline.running import as_workers, plan_of, with_tables_read

    Output.checked(data.pipeline)
    with with_tables_read(data) as read:
        planned = plan_of(read, as_workers(data.pipeline.cluster.resources()))
    result: dict[str, Any] = asdict(planned) | {"worker_memory": planned.worker_memory}
    if stale := [cache for cache in data.caches if not cache.is_current]:
        result["ingest"] = [
            {"source": str(cache.source), "sizes": cache.survey.sizes, "bytes": cache.open().nbytes} for cache in stale
        ]
    for stage in result["stages"]:
        del stage["remedy"]
    show(result, as_json, _plan_lines)
    planned.check()


def status(pipeline: PipelineFile, as_json: AsJson = False, allow_import: AllowImport = False) -> None:
    """Say which stages are done for the inputs and settings as they are now, and whether a run is going."""
    data = open_pipeline(pipeline, allow_import)
    from daskinterp.pipeline import running

    show(running.status(data), as_json, _status_lines)


def _plan_lines(plan: dict[str, Any]) -> list[str]:
    from dask.utils import format_bytes

    def shape(sizes: dict[str, int]) -> str:
        return ", ".join(f"{dim} {size}" for dim, size in sizes.items())

    workers = plan["workers"]
    rows = [
        [
            stage["stage"],
            *(format_bytes(stage[key]) for key in ("read", "written")),
            stage["tasks"],
            format_bytes(stage["task_memory"]),
            format_bytes(stage["driver_memory"]),
            shape(stage["block"]),
        ]
        for stage in plan["stages"]
    ]
    return [
        *(
            f"To ingest first: {one['source']} ({shape(one['sizes'])}), {format_bytes(one['bytes'])} uncompressed"
            for one in plan.get("ingest", [])
        ),
        f"{plan['signals']} signals, {plan['nodes']} nodes, at most {plan['columns']} stacked columns",
        f"Input chunk:    {shape(plan['input_chunk'])}",
        f"Estimate chunk: {shape(plan['estimate_chunk'])}",
        *table([["stage", "read", "write", "tasks", "task memory", "driver memory", "one task"], *rows]),
        f"Model in memory: {format_bytes(plan['model_memory'])}",
        f"Peak for each of {workers['count']} worker(s) with {workers['threads']} thread(s): "
        f"{format_bytes(plan['worker_memory'])} of {format_bytes(workers['memory'])}",
    ]


def _status_lines(status: dict[str, Any]) -> list[str]:
    rows = [
        [
            name,
            stage["state"],
            f"{stage['written']} of {stage['chunks']} chunks" if "chunks" in stage else stage.get("finished", ""),
        ]
        for name, stage in status["stages"].items()
    ]
    holder = status["running"]
    going = f"running as process {holder['pid']} on {holder['host']}" if holder else "not running"
    return [
        f"{status['output']}: {'complete' if status['complete'] else 'incomplete'}, {going}",
        *table(rows),
    ]
