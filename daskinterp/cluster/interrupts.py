"""SIGTERM and Ctrl-C, as exceptions that let clean-up finish."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager


class Terminated(BaseException):
    """The process received SIGTERM. Like KeyboardInterrupt, `except Exception` lets it pass."""


@contextmanager
def terminate_cleanly() -> Iterator[None]:
    """Raise Terminated in the block on SIGTERM, once: a repeated signal must not cut the clean-up short."""
    raised = False

    def terminate(*_: object) -> None:
        nonlocal raised
        if not raised:
            raised = True
            raise Terminated

    with _handling([signal.SIGTERM], terminate):
        yield


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold SIGTERM and Ctrl-C back until the block ends."""
    received: list[int] = []
    try:
        with _handling([signal.SIGINT, signal.SIGTERM], lambda number, _: received.append(number)):
            yield
    finally:
        if received:
            signal.raise_signal(received[0])


@contextmanager
def children_ignore_ctrl_c() -> Iterator[None]:
    """Keep Ctrl-C from the threads that start in the block, and from every process that they ever start.

    A terminal signals the whole process group, and each worker would die with a traceback of its own.
    """
    with ExitStack() as stack:
        if hasattr(signal, "pthread_sigmask"):
            from multiprocessing import resource_tracker

            resource_tracker.ensure_running()  # starting it later would unblock the signal
            previous = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
            stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, previous)
        yield


@contextmanager
def _handling(numbers: list[signal.Signals], handler: Callable[[int, object], None]) -> Iterator[None]:
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():  # the only thread that signals reach
            for number in numbers:
                stack.callback(signal.signal, number, signal.signal(number, handler) or signal.SIG_DFL)
        yield
