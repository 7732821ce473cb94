"""Runs a whole pipeline as one Slurm or PBS job."""

import hashlib
import math
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any, Literal, NamedTuple

from daskinterp.cluster.job_ids import job_ids
from daskinterp.cluster.kinds import (
    MIB,
    JobQueueConfig,
    Lines,
    LocalConfig,
    Memory,
    ThreadsConfig,
    Walltime,
    Word,
)
from daskinterp.errors import InputError
from daskinterp.pipeline.config import Pipeline
from daskinterp.settings.schema import Count, Section, validated
from daskinterp.storage.locations import Location

DRIVER_MEMORY = 1024 * MIB  # for the process that builds the graphs and hosts dask's scheduler

_SUBMIT_COMMANDS = {"slurm": ["sbatch", "--parsable"], "pbs": ["qsub"]}
_SIGNATURE = "# Written by daskinterp submit, which replaces this file unless it is edited: "


class JobOptions(Section):
    """What the job asks of the queue. What is None is left to the queue."""

    system: Literal["slurm", "pbs"]
    name: Word
    queue: Word | None = None
    account: Word | None = None
    walltime: Walltime | None = None
    cores: Count | None = None
    memory: Memory | None = None
    directives: Lines = ()
    allow_import: bool = False


class Submission(NamedTuple):
    """A submitted job, and its files."""

    job_id: str
    script: Path
    log: Path


def batch_script(pipeline: Pipeline, **options: Any) -> str:
    """The script that `submit` would write. The options are the fields of JobOptions."""
    return _script(pipeline, _job_options(pipeline, options))


def submit(pipeline: Pipeline, **options: Any) -> Submission:
    """Write the script beside the pipeline file, and submit it. The options are the fields of JobOptions."""
    job = _job_options(pipeline, options)
    command = _SUBMIT_COMMANDS[job.system]
    if not shutil.which(command[0]):
        raise InputError(f"{command[0]} is not on PATH. Submit from a login node, or see the script with --dry-run.")
    script = pipeline.file.with_suffix(f".{job.system}.sh")
    if script.is_symlink() or (script.exists() and not _is_ours(script)):
        raise InputError(f"{script} was written or edited by someone else. Move it, or submit it yourself.")
    Location(script).write_bytes(_script(pipeline, job).encode())
    reply = subprocess.run(
        [*command, str(script)],
        cwd=script.parent,
        capture_output=True,
        text=True,
        errors="replace",
        check=False,
    )
    ids = job_ids(job.system, reply.stdout)
    if reply.returncode or not ids:
        raise InputError(f"{command[0]} gave no job for {script}: {(reply.stderr or reply.stdout).strip()}")
    return Submission(ids[-1], script, Path(f"{_log_prefix(pipeline)}{ids[-1]}.log"))


def _job_options(pipeline: Pipeline, options: dict[str, Any]) -> JobOptions:
    defaults: dict[str, Any] = {
        "system": "pbs" if shutil.which("qsub") and not shutil.which("sbatch") else "slurm",
        "name": "daskinterp-" + re.sub(r"[^A-Za-z0-9_.-]", "_", pipeline.file.stem),
    }
    # Only sizes that the file states count: this machine's say nothing of the job's node.
    match pipeline.cluster:
        case JobQueueConfig(kind=kind, queue=queue, account=account):
            defaults |= {"system": kind, "queue": queue, "account": account}
        case LocalConfig(workers=int(workers), threads=threads, memory=memory):
            defaults |= {
                "cores": workers * (threads or 1),
                "memory": memory and workers * memory + DRIVER_MEMORY,
            }
        case ThreadsConfig(threads=threads, memory=memory):
            defaults |= {"cores": threads, "memory": memory and memory + DRIVER_MEMORY}
    given = {key: value for key, value in options.items() if value is not None}
    return validated(JobOptions.model_validate, defaults | given)


def _script(pipeline: Pipeline, job: JobOptions) -> str:
    if not str(pipeline.file).isprintable() or "\\" in str(pipeline.file):
        raise InputError(f"A batch script cannot name {str(pipeline.file)!r}. Give it a plainer path.")
    header = _slurm_header if job.system == "slurm" else _pbs_header
    run = [sys.executable, "-m", "daskinterp", "run", str(pipeline.file)]
    run += ["--allow-import"] if job.allow_import else []
    lines = [
        "#!/bin/sh",
        *header(job, _log_prefix(pipeline)),
        f"cd {shlex.quote(str(pipeline.file.parent))} || exit 1",
        f"exec {shlex.join(run)}",  # exec, so that the queue's SIGTERM reaches the run
    ]
    return _signed("\n".join(lines) + "\n")


def _slurm_header(job: JobOptions, log_prefix: str) -> list[str]:
    values = {
        "job-name": job.name,
        "partition": job.queue,
        "account": job.account,
        "time": job.walltime,
        "ntasks": 1,
        "cpus-per-task": job.cores,
        "mem": job.memory and f"{math.ceil(job.memory / MIB)}M",
        "output": shlex.quote(log_prefix.replace("%", "%%") + "%j.log"),
        "open-mode": "append",
    }
    flags = [f"--{key}={value}" for key, value in values.items() if value]
    return [f"#SBATCH {flag}" for flag in [*flags, "--requeue", *job.directives]]


def _pbs_header(job: JobOptions, log_prefix: str) -> list[str]:
    memory = f":mem={math.ceil(job.memory / MIB)}mb" if job.memory else ""
    values = [
        ("-N", job.name),
        ("-q", job.queue),
        ("-A", job.account),
        ("-l", job.walltime and f"walltime={job.walltime}"),
        ("-l", f"select=1:ncpus={job.cores or 1}{memory}"),
        ("-r", "y"),
        ("-j", "oe"),
        ("-o", "/dev/null"),
    ]
    flags = [f"{flag} {value}" for flag, value in values if value]
    # PBS delivers its own log only when the job ends, and replaces it on a rerun.
    redirect = f'exec >>{shlex.quote(log_prefix)}"$PBS_JOBID".log 2>&1'
    return [*(f"#PBS {flag}" for flag in [*flags, "-V", *job.directives]), redirect]


def _log_prefix(pipeline: Pipeline) -> str:
    return f"{pipeline.file.with_suffix('')}-"


def _signed(body: str) -> str:
    return f"{body}{_SIGNATURE}{hashlib.sha256(body.encode()).hexdigest()[:16]}\n"


def _is_ours(script: Path) -> bool:
    text = script.read_bytes().decode(errors="replace") if script.is_file() else ""
    return text == _signed(text.rpartition(_SIGNATURE)[0])
