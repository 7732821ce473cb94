"""One run at a time in an output folder.

On a file system the lock is the OS's, on `.lock`, and `.lock.json` says who holds it. On object storage
`.lock` is that record itself: a lease, which its holder renews.
"""

import json
import os
import secrets
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import UTC, datetime
from typing import Any

import filelock
import psutil

from daskinterp.errors import InputError, StorageError
from daskinterp.storage.locations import Location
from daskinterp.storage.redaction import redact

HEARTBEAT_SECONDS = 5.0
LEASE_SECONDS = 60.0

Record = dict[str, Any]


class OutputBusy(InputError):
    """Another run holds the output folder."""


class HeldLock:
    """This run's claim on an output folder."""

    def __init__(self, folder: Location) -> None:
        self._folder = folder
        self._file = _record_file(folder)
        self._record: Record = {
            "host": socket.gethostname(),
            "pid": os.getpid(),
            "job": os.environ.get("SLURM_JOB_ID") or os.environ.get("PBS_JOBID"),
            "started": datetime.now(UTC).isoformat(timespec="seconds"),
            "process_table": _process_table(),
            "process_start": _process_start(os.getpid()),
            "token": secrets.token_hex(16),
        }

    def check(self) -> None:
        """Raise OutputBusy if the lock is no longer this run's."""
        record = _read(self._file)
        if not self._is_mine(record):
            cause = f"{_describe(record)} took it over" if record else "it was removed"
            raise OutputBusy(f"This run lost its lock on {self._folder}: {cause}. Run again to resume.")

    def _is_mine(self, record: Record | None) -> bool:
        return record is not None and record.get("token") == self._record["token"]

    def _content(self) -> bytes:
        return json.dumps(self._record | {"expires": time.time() + LEASE_SECONDS}).encode()

    def _take_lease(self) -> None:
        # A holder on another host shows that it lives by renewing, so watch it until it does or expires.
        watched, deadline = None, time.monotonic() + LEASE_SECONDS
        while True:
            condition = _unchanged(self._file)
            record = _read(self._file)
            if self._is_mine(record):
                return
            if record is None:
                self._write_lease(mode="create")
            elif not _is_alive(record) or time.monotonic() > deadline:
                self._write_lease(**condition)
                if not condition:  # let a rival's write land before reading who won
                    time.sleep(HEARTBEAT_SECONDS / 5)
            elif _is_from_here(record) or watched not in (None, record):
                raise _busy(self._folder, record)
            else:
                watched = record
                time.sleep(HEARTBEAT_SECONDS / 5)

    def _write_lease(self, **condition: str) -> None:
        """Write the lease. Losing a race for it is no error: the next read shows who won."""
        before = _read(self._file) if "mode" not in condition else None
        try:
            self._file.fs.pipe_file(self._file.path, self._content(), **condition)
        except Exception as error:
            lost_race = isinstance(error, FileExistsError) or _read(self._file) != before
            if not lost_race and condition.get("IfMatch") == _unchanged(self._file).get("IfMatch"):
                raise StorageError(f"Cannot write {self._file}: {redact(str(error))}") from None

    def _renew_until(self, released: threading.Event) -> None:
        while not released.wait(HEARTBEAT_SECONDS):
            with suppress(OSError):  # an outage may pass before the lease runs out
                condition = _unchanged(self._file)
                if not self._is_mine(_read(self._file)):
                    return
                if self._file.is_local:
                    self._file.write_bytes(self._content())
                else:
                    self._write_lease(**condition)

    def _release(self) -> None:
        with suppress(OSError):  # a record left behind expires
            if self._is_mine(_read(self._file)):
                self._file.remove()


@contextmanager
def output_lock(folder: Location) -> Iterator[HeldLock]:
    """Hold the folder for the block, or raise OutputBusy. A dead run's lock is taken over."""
    lock, released = HeldLock(folder), threading.Event()
    with ExitStack() as stack:
        if folder.is_local:
            stack.callback(_take_os_lock(folder).release)
            lock._file.write_bytes(lock._content())
        else:
            lock._take_lease()
        stack.callback(lock._release)
        heartbeat = threading.Thread(target=lock._renew_until, args=[released], daemon=True)
        heartbeat.start()
        stack.callback(heartbeat.join, LEASE_SECONDS)
        stack.callback(released.set)
        yield lock


def lock_holder(folder: Location) -> dict[str, Any] | None:
    """The host, pid, batch job and start time of the run that holds the folder. This only reads."""
    record = _read(_record_file(folder))
    if record is None or not _is_alive(record):
        return None
    return {key: record.get(key) for key in ("host", "pid", "job", "started")}


def _take_os_lock(folder: Location) -> filelock.BaseFileLock:
    lock = filelock.FileLock((folder / ".lock").path, thread_local=False)
    try:
        os.makedirs(folder.path, exist_ok=True)
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise _busy(folder, lock_holder(folder)) from None
    except (OSError, NotImplementedError) as error:
        raise StorageError(f"Cannot lock {folder}: {error}") from None
    return lock


def _record_file(folder: Location) -> Location:
    return folder / (".lock.json" if folder.is_local else ".lock")


def _read(file: Location) -> Record | None:
    """The record: None if it is absent, and empty, which counts as expired, if it is damaged."""
    try:
        record = json.loads(file.read_bytes())
    except FileNotFoundError:
        return None
    except ValueError:
        return {}
    return record if isinstance(record, dict) else {}


def _unchanged(file: Location) -> dict[str, str]:
    """Options that make a write fail if the object changes from now on. Only S3 has them."""
    if "s3" in file.fs.protocol:
        with suppress(Exception):  # the read that follows reports any fault
            return {"IfMatch": file.fs.info(file.path)["ETag"]}
    return {}


def _is_alive(record: Record) -> bool:
    if _is_from_here(record):
        return _process_start(record["pid"]) == record["process_start"]
    return time.time() < record.get("expires", 0)


def _is_from_here(record: Record) -> bool:
    return record.get("process_table") == _process_table()


def _process_table() -> str:
    """Names the space in which pids mean something: containers may share a host name, but not pids."""
    try:
        return f"{socket.gethostname()} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return socket.gethostname()


def _process_start(pid: int) -> int | None:
    """Tells a process from a later one with its pid. Counted from boot, so that setting the clock is safe."""
    try:
        process = psutil.Process(pid)
        if process.status() == psutil.STATUS_ZOMBIE:
            return None
        return round((process.create_time() - psutil.boot_time()) * 100)
    except psutil.Error:
        return None


def _describe(record: Record) -> str:
    job = f", batch job {record['job']}" if record.get("job") else ""
    return f"process {record.get('pid')} on {record.get('host')} (started {record.get('started')}{job})"


def _busy(folder: Location, record: Record | None) -> OutputBusy:
    holder = _describe(record) if record else "another run"
    return OutputBusy(f"{folder} is in use by {holder}. Wait for it, stop it, or choose another output.")
