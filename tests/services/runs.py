"""`daskinterp run` in real processes, which a test can hold or kill at a chosen file operation."""

import os
import re
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil

from tests.services.processes import background, is_running, wait_for

PATIENCE = 240


class Runs:
    """Runs of one project, one at a time. `control` is a new folder beside it, in one of pytest's."""

    def __init__(self, project, control):
        self.project, self.control = project, control
        control.mkdir()
        (control / "log").touch()
        paths = [str(Path(__file__).with_name("tripwire")), os.environ.get("PYTHONPATH")]
        self.environment = {
            "PYTHONPATH": os.pathsep.join(filter(None, paths)),
            # Where the libraries come uncompiled, each process would otherwise spend seconds on them.
            "PYTHONDONTWRITEBYTECODE": "",
            "PYTHONPYCACHEPREFIX": str(control.parents[1] / "bytecode"),
            "TRIPWIRE_WATCHED": str(project.folder),
            "TRIPWIRE_CONTROL": str(control),
        }

    def command(self, name, *options):
        return [sys.executable, "-m", "daskinterp", name, str(self.project.file), *options]

    @contextmanager
    def started(self, name="apply", through=list):
        for path in [*self.control.glob("count-*"), *self.control.glob("struck-*"), self.control / "log"]:
            path.unlink()
        command, environment = through(self.command(name)), os.environ | self.environment
        with background(command, self.control / "log", env=environment) as process:
            yield process

    def finish(self, name="apply", code=0, through=list):
        with self.started(name, through) as process:
            assert process.wait(PATIENCE) == code, self.log
            self.wait_for_all(process)
        assert "Traceback" not in self.log, self.log

    def wait_for_all(self, process):
        wait_for(lambda: not survivors(process), "the run's processes to end")

    @property
    def struck(self):
        """The stage in which the last run was struck, if it was."""
        return next((path.name.removeprefix("struck-") for path in self.control.glob("struck-*")), None)

    @property
    def log(self):
        return (self.control / "log").read_text()

    @property
    def stage(self):
        """The stage that has started and not ended."""
        ((stage, state),) = re.findall(r" (\w+): (started|done)", self.log)[-1:] or [(None, None)]
        return stage if state == "started" else None

    def operations(self, stage):
        return (self.control / f"count-{stage}").stat().st_size

    def hold(self, chunk):
        """From now on, a process that reads this chunk of y waits."""
        (self.control / f"hold-{chunk}").touch()

    def held(self):
        marks = wait_for(lambda: list(self.control.glob("held-*")), "a held worker", PATIENCE)
        return psutil.Process(int(marks[0].name.removeprefix("held-")))

    def release(self):
        for path in self.control.glob("hold-*"):
            path.unlink()

    @contextmanager
    def killing(self, stage, operation, whom):
        """SIGKILL "all" processes, the "driver" or a "worker", at this file operation of a stage, or soon after."""
        (self.control / "kill").write_text(f"{stage} {operation} {whom}")
        yield
        (self.control / "kill").unlink(missing_ok=True)

    def recorded(self):
        """The chunks of an unfinished estimate that its ledger lists, with what a rewrite would change."""
        found = {}
        for store in (self.project.out / ".daskinterp").glob("partial-*.zarr"):
            ledger = store.with_name(store.stem.replace("partial", "ledger") + ".npz")
            with suppress(FileNotFoundError), np.load(ledger) as content:
                for signals, samples in np.argwhere(content["written"]):
                    status = (store / "estimate/c" / (name := f"{signals}/0/{samples}")).stat()
                    found[name] = status.st_ino, status.st_mtime_ns
        return found


def survivors(run):
    """The processes of a run's session, whoever their parent now is."""
    found = []
    for process in psutil.process_iter():
        with suppress(ProcessLookupError):
            if os.getsid(process.pid) == run.pid and is_running(process):
                found.append(process)
    return found
