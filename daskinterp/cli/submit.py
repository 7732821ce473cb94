"""The `submit` command."""

import json
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from daskinterp.cli.common import AllowImport


def submit(
    pipeline: Annotated[Path, typer.Argument(metavar="PIPELINE.yaml", help="The pipeline file.")],
    system: Annotated[
        str | None, Option(help="slurm or pbs. Default: the cluster's kind, or what is installed.")
    ] = None,
    queue: Annotated[str | None, Option(help="The queue, or Slurm partition.")] = None,
    account: Annotated[str | None, Option(help="The account to charge.")] = None,
    walltime: Annotated[str | None, Option(help="The time limit, as HH:MM:SS or D-HH:MM:SS.")] = None,
    cores: Annotated[int | None, Option(help="Cores for the job. Default: what the cluster states.")] = None,
    memory: Annotated[str | None, Option(help="Memory for the job, as in 16GiB.")] = None,
    name: Annotated[str | None, Option(help="The job's name.")] = None,
    directive: Annotated[list[str] | None, Option(help="One more, as in --directive=--qos=low. Repeatable.")] = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Print the script; write and submit nothing.")] = False,
    as_json: Annotated[bool, Option("--json", help="Print the result as JSON.")] = False,
    allow_import: AllowImport = False,
) -> None:
    """Run a pipeline as a Slurm or PBS job, which resumes if it is pre-empted."""
    from daskinterp.pipeline import batch_job as batch
    from daskinterp.pipeline.config import load_pipeline

    loaded = load_pipeline(pipeline)
    options = {
        "system": system,
        "queue": queue,
        "account": account,
        "walltime": walltime,
        "cores": cores,
        "memory": memory,
        "name": name,
        "directives": directive,
        "allow_import": allow_import,
    }
    if dry_run:
        text = batch.batch_script(loaded, **options)
        typer.echo(json.dumps({"text": text}) if as_json else text, nl=as_json)
        return
    job = batch.submit(loaded, **options)
    summary = f"Submitted job {job.job_id}\nScript: {job.script}\nLog: {job.log}"
    typer.echo(json.dumps(job._asdict(), default=str) if as_json else summary)
