"""The `verify` command."""

from typing import Any

from daskinterp.cli.common import AsJson, PipelineFile, show, table
from daskinterp.errors import InputError, StorageError, listing


def verify(pipeline: PipelineFile, as_json: AsJson = False) -> None:
    """Read every result against its checksums. Exits 1 on damage, which the next run then mends."""
    from daskinterp.pipeline.config import load_pipeline

    given = load_pipeline(pipeline)
    from daskinterp.cli.bars import showing_progress
    from daskinterp.pipeline.resume import damage
    from daskinterp.pipeline.resume.output import Output
    from daskinterp.storage.lock import output_lock

    output = Output.checked(given)
    if not output.work.exists():
        raise InputError(f"{output.folder} holds no results to verify. Run the pipeline first.")
    with output_lock(output.folder), showing_progress() as progress:
        results = damage.verify(output, progress)
    damaged = [name for name, found in results.items() if found["state"] in ("damaged", "missing")]
    show({"output": str(output.folder), "whole": not damaged, "results": results}, as_json, _lines)
    if damaged:
        raise StorageError(f"Damaged or missing: {listing(damaged)}. `daskinterp run` makes those parts again.")


def _lines(result: dict[str, Any]) -> list[str]:
    rows = [
        [name, one["state"], listing(one["files"], 3) if "files" in one else ""]
        for name, one in result["results"].items()
    ]
    return [f"{result['output']}: {'no damage found' if result['whole'] else 'damaged'}", *table(rows)]
