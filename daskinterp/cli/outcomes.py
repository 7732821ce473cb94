"""How a command ends: its warnings, its error message and its exit code."""

import functools
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from daskinterp.cluster.interrupts import Terminated, terminate_cleanly
from daskinterp.errors import DaskinterpWarning, InputError, StorageError
from daskinterp.storage.redaction import redact

FAILED, BAD_INPUT, BUSY, INTERRUPTED, TERMINATED = 1, 2, 3, 130, 143


@contextmanager
def explained() -> Iterator[None]:
    show_before, warnings.showwarning = warnings.showwarning, functools.partial(_show_warning, set())
    try:
        with terminate_cleanly():
            yield
    except (Exception, Terminated, KeyboardInterrupt) as error:
        code, message = _outcome(error)
        print(f"error: {redact(message)}", file=sys.stderr)
        sys.exit(code)
    finally:
        warnings.showwarning = show_before


def _show_warning(shown: set[str], message: Any, category: type[Warning], *place: Any, **_: Any) -> None:
    ours = issubclass(category, DaskinterpWarning)
    text = f"warning: {message}" if ours else warnings.formatwarning(message, category, *place[:2])
    if text not in shown:
        shown.add(text)
        print(redact(text).rstrip(), file=sys.stderr)


def _outcome(error: BaseException) -> tuple[int, str]:
    """The exit code and the message. What is not foreseen keeps its traceback."""
    if isinstance(error, Terminated | KeyboardInterrupt):
        return TERMINATED if isinstance(error, Terminated) else INTERRUPTED, "Stopped. Run again to resume."
    if isinstance(error, InputError):
        from daskinterp.storage.lock import OutputBusy

        return BUSY if isinstance(error, OutputBusy) else BAD_INPUT, str(error)
    if isinstance(error, StorageError):
        return FAILED, str(error)
    from distributed import CancelledError, KilledWorker
    from distributed.client import ClosedClientError
    from distributed.comm import CommClosedError
    from distributed.scheduler import NoWorkerError

    if isinstance(error, KilledWorker | NoWorkerError):
        return FAILED, "The workers kept dying, or are gone. Check their memory and logs, then run again."
    if isinstance(error, CancelledError | ClosedClientError | CommClosedError):
        return FAILED, f"The scheduler is gone, or cancelled the work ({error}). Run again to resume."
    return FAILED, "".join(traceback.format_exception(error)).rstrip()
