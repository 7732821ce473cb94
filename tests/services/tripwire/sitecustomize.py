"""Stops a run at a chosen file operation, without the product's help. `runs.py` is its other half.

With this folder on PYTHONPATH, every process of the run imports it as it starts.
"""

import os
import re
import signal
import sys
import time
from contextlib import suppress
from pathlib import Path

WATCHED, CONTROL = os.environ["TRIPWIRE_WATCHED"] + "/", Path(os.environ["TRIPWIRE_CONTROL"])
STAGES = ["ingest", "select", "fit", "apply", "export", "evaluate", "report", "verify"]


def hold(path):
    """While CONTROL/hold-N exists, whoever reads y's chunk N waits, and leaves its pid."""
    chunk = re.search(r"/y\.zarr/y/c/(\d+)/", path)
    while chunk and (CONTROL / f"hold-{chunk[1]}").exists():
        (CONTROL / f"held-{os.getpid()}").touch()
        time.sleep(0.05)


def count_and_kill():
    """CONTROL/count-STAGE grows by a byte an operation. CONTROL/kill says when to strike, and whom."""
    last = re.findall(r":\d\d (\w+)[^:]*: (started|done)", (CONTROL / "log").read_text())[-1:]
    if not last or last[0][1] == "done":
        return
    with open(CONTROL / f"count-{last[0][0]}", "ab", buffering=0) as tally:
        tally.write(b".")
        now = STAGES.index(last[0][0]), tally.tell()
    with suppress(FileNotFoundError, ProcessLookupError):
        stage, count, whom = (CONTROL / "kill").read_text().split()
        if now >= (STAGES.index(stage), int(count)) and (whom != "worker" or os.getpid() != os.getpgrp()):
            (CONTROL / "kill").rename(CONTROL / f"struck-{last[0][0]}")  # so that only one process strikes
            victim = os.getpid() if whom == "worker" else os.getpgrp()
            (os.killpg if whom == "all" else os.kill)(victim, signal.SIGKILL)


def audit(event, arguments):
    if event in ("open", "os.rename", "os.remove", "os.link"):
        path = str(arguments[0])
        if path.startswith(WATCHED) and ".lock" not in path:
            hold(path)
            count_and_kill()


sys.addaudithook(audit)
