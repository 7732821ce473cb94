"""Starts, watches and ends the processes of a test."""

import socket
import subprocess
import time
from contextlib import contextmanager, suppress

import psutil


def wait_for(condition, what, timeout=60):
    """The condition's first true value."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout} s for {what}")
        time.sleep(0.05)
    return value


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def is_running(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def descendants(pid):
    try:
        return psutil.Process(pid).children(recursive=True)
    except psutil.NoSuchProcess:
        return []


@contextmanager
def background(command, log=None, **options):
    """A Popen in its own session, killed at the end with its descendants. Its output goes to `log`."""
    if log is None:
        process = subprocess.Popen(command, start_new_session=True, **options)
    else:
        with open(log, "ab") as file:
            process = subprocess.Popen(command, start_new_session=True, stdout=file, stderr=file, **options)
    with process:
        try:
            yield process
        finally:
            family = descendants(process.pid) if process.poll() is None else []
            process.kill()
            for member in family:
                with suppress(psutil.NoSuchProcess):
                    member.kill()
