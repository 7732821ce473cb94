"""Workers in Slurm or PBS jobs: starts them through dask-jobqueue, and replaces those that end."""

import logging
import shlex
import shutil
import subprocess
import sys
import threading
from contextlib import suppress
from typing import Any

from distributed import Security
from distributed.core import Status

from daskinterp.cluster.job_ids import job_ids
from daskinterp.cluster.kinds import JobQueueConfig
from daskinterp.errors import InputError, import_extra

POLL_SECONDS = 5.0
MAX_FRUITLESS_ROUNDS = 3  # of replacements in a row that bring no new worker
# A signal to the whole run must not end sbatch before it has said its job's id, or that job is never cancelled.
_DEAF = ("sh", "-c", 'trap "" HUP INT TERM; exec "$@"', "sh")

logger = logging.getLogger(__name__)


class WorkerJobs:
    """A dask-jobqueue cluster kept at its size. `failure` says why it has no workers, once that is known.

    Dask's adaptive scaling is not used: it does not notice a job that ends before its worker connects.
    """

    def __init__(self, config: JobQueueConfig, security: Security | None) -> None:
        jobqueue = import_extra("dask_jobqueue", "jobqueue")
        cluster_type = jobqueue.SLURMCluster if config.kind == "slurm" else jobqueue.PBSCluster
        if not shutil.which(command := cluster_type.job_cls.submit_command):
            raise InputError(f"A {config.kind} cluster needs {command}, which is not on PATH. Run on a login node.")
        self.failure: str | None = None
        self._config = config
        self._closing = threading.Event()
        self._keeper = threading.Thread(target=self._keep_size, daemon=True)
        self.cluster = cluster_type(
            job_cls=self._reporting_refusal(cluster_type.job_cls),
            security=security,
            **cluster_options(config),
        )

    def start(self) -> None:
        self.cluster.scale(jobs=self._config.workers)
        self._keeper.start()

    def close(self) -> None:
        self._closing.set()
        if self._keeper.is_alive():
            self._keeper.join()
        self.cluster.close()

    def _reporting_refusal(self, job_type: Any) -> type:
        owner = self

        class Job(job_type):
            # dask-jobqueue submits in the background, where a refusal would only be logged.
            async def start(self) -> None:
                try:
                    await super().start()
                except RuntimeError as error:
                    reason = str(error).rpartition("stderr:")[2].strip()
                    owner.failure = f"{self.submit_command} refused a worker job: {reason}"
                    self.status = Status.failed

            # dask-jobqueue takes the first number that is printed, and would later cancel that job.
            def _job_id_from_submit_output(self, out: str) -> str:
                if len(ids := job_ids(owner._config.kind, out)) != 1:
                    raise RuntimeError(f"it printed no single job id, so check the queue for a stray: {out.strip()}")
                return ids[0].partition(".")[0]

            @staticmethod
            async def _call(command: list[str], **options: Any) -> str:
                return await job_type._call([*_DEAF, *command], **options)

            async def close(self) -> None:
                await super().close()
                self.status = Status.closed

        return Job

    def _keep_size(self) -> None:
        seen: set[str] = set()
        fruitless = 0
        while not self._closing.wait(POLL_SECONDS):
            connected = {worker["name"] for worker in list(self.cluster.scheduler_info["workers"].values())}
            if connected - seen:
                seen, fruitless = seen | connected, 0
            absent = {name: job.job_id for name, job in dict(self.cluster.workers).items() if name not in connected}
            ended = self._ended(absent)
            if not seen and len(ended) == self._config.workers:
                logs = self._config.log_directory or "the current folder"
                self.failure = self.failure or (
                    f"Every worker job ended before it connected. Read their logs in {logs}, "
                    "and check python, prologue and interface in the cluster's settings."
                )
            elif seen and fruitless < MAX_FRUITLESS_ROUNDS:
                if ended:
                    logger.warning("Replacing %d worker job(s) that ended", len(ended))
                    fruitless += 1
                    self.cluster.sync(self.cluster.scale_down, ended)
                self.cluster.scale(jobs=self._config.workers)

    def _ended(self, jobs: dict[str, str | None]) -> list[str]:
        """The names of the jobs that the queue no longer has. None, if the queue does not answer."""
        ids = [job_id for job_id in jobs.values() if job_id]
        queued = _queued(self._config.kind, ids) if ids else set()
        return [] if queued is None else [name for name, job_id in jobs.items() if job_id not in queued]


def cluster_options(config: JobQueueConfig) -> dict[str, Any]:
    """The arguments of SLURMCluster or PBSCluster. They paste text into a script, so it is quoted here."""
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    for path in [config.log_directory, *(config.tls.model_dump().values() if config.tls else ())]:
        if path and shlex.quote(path) != path:
            raise InputError(f"dask-jobqueue cannot use {path}. Choose a path without spaces or symbols.")
    return {
        "job_name": "daskinterp-worker",
        "processes": 1,
        "cores": config.threads,
        "memory": f"{config.memory}B",
        "queue": config.queue,
        "account": config.account,
        "walltime": config.walltime,
        "job_extra_directives": list(config.directives) or None,
        "job_script_prologue": list(config.prologue) or None,
        "python": shlex.quote(config.python or sys.executable),
        "interface": config.interface,
        "log_directory": config.log_directory,
        # Double quotes, so that the node expands a variable such as $TMPDIR.
        "local_directory": config.local_directory and f'"{config.local_directory}"',
        "scheduler_options": scheduler | ({"host": config.host} if config.host else {}),
        "silence_logs": logging.CRITICAL,
    }


def _queued(kind: str, ids: list[str]) -> set[str] | None:
    command = ["squeue", "-h", "-o", "%i", "-j", ",".join(ids)] if kind == "slurm" else ["qstat", *ids]
    with suppress(OSError, subprocess.TimeoutExpired):
        reply = subprocess.run(command, capture_output=True, text=True, timeout=20, check=False)
        forgotten = any(text in reply.stderr for text in ("Invalid job id", "Unknown Job", "has finished"))
        if reply.returncode == 0 or forgotten:
            rows = [line.split() for line in reply.stdout.splitlines() if line.strip()]
            return {row[0].partition(".")[0] for row in rows if row[-2:-1] != ["C"]}  # Torque lists completed jobs
    return None
