"""`dask scheduler` and `dask worker`, with TLS."""

import json
import os
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from distributed import Security

from tests.services.processes import background, wait_for


@dataclass
class Scheduler:
    address: str
    scheduler_file: Path
    tls: dict
    process: subprocess.Popen
    workers: list  # of Popen

    @property
    def config(self):
        """A pipeline's `cluster`."""
        return {"kind": "scheduler", "address": self.address, "tls": self.tls}


def tls_files(folder):
    """A fresh self-signed certificate, as a cluster's `tls`."""
    security = Security.temporary()
    folder.mkdir(parents=True, exist_ok=True)
    cert, key = folder / "cert.pem", folder / "key.pem"
    cert.write_text(security.tls_client_cert)
    key.write_text(security.tls_client_key)
    return {"ca_file": str(cert), "cert": str(cert), "key": str(key)}


@contextmanager
def tls_scheduler(folder, workers=2, worker_env=None):
    """A scheduler whose workers, of one thread and 1 GiB, have all joined. Logs go to `folder`."""
    tls, file, log = tls_files(folder), folder / "scheduler.json", folder / "scheduler.log"
    dask = [sys.executable, "-m", "dask"]
    shared = [f"--tls-{name.replace('_', '-')}={path}" for name, path in tls.items()]
    shared += ["--protocol=tls", "--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
    shared += [f"--scheduler-file={file}"]
    worker = [*dask, "worker", "--nthreads=1", "--memory-limit=1GiB", *shared]
    options = {"cwd": folder, "env": os.environ | (worker_env or {})}
    with ExitStack() as stack:
        process = stack.enter_context(background([*dask, "scheduler", "--port=0", *shared], log, cwd=folder))
        started = [stack.enter_context(background(worker, folder / "workers.log", **options)) for _ in range(workers)]
        wait_for(lambda: file.exists() and file.read_text().endswith("}"), "the scheduler")
        wait_for(lambda: log.read_text().count("Starting worker compute stream") >= workers, "the workers")
        yield Scheduler(json.loads(file.read_text())["address"], file, tls, process, started)
