"""The command line. Heavy libraries are imported inside the commands, so that `--help` is quick."""

import sys
import traceback
import warnings
from typing import Annotated, Any

import typer

import daskinterp
from daskinterp.cli import demo, ingest, inspect, run, submit
from daskinterp.errors import DaskinterpWarning, InputError, StorageError
from daskinterp.io.redaction import redact
from daskinterp.pipeline.interrupts import Terminated, terminate_cleanly

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for command in (
    demo.demo,
    ingest.ingest,
    run.run,
    inspect.plan,
    inspect.status,
    submit.submit,
    run.select,
    run.fit,
    run.apply,
    run.evaluate,
    run.report,
):
    app.command()(command)


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"daskinterp {daskinterp.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Estimate a huge set of clean signals from degraded ones and a few references."""


def main() -> None:
    show_others = warnings.showwarning

    def show(message: Any, category: type[Warning], *args: Any, **kwargs: Any) -> None:
        if issubclass(category, DaskinterpWarning):
            print(f"warning: {message}", file=sys.stderr)
        else:
            show_others(message, category, *args, **kwargs)

    warnings.showwarning = show
    try:
        with terminate_cleanly():
            app(prog_name="daskinterp")
    except (Exception, Terminated, KeyboardInterrupt) as error:
        code, message = _outcome(error)
        print(f"error: {redact(message)}", file=sys.stderr)
        sys.exit(code)


def _outcome(error: BaseException) -> tuple[int, str]:
    """The exit code and the message. What is not foreseen keeps its traceback."""
    from distributed import KilledWorker
    from distributed.scheduler import NoWorkerError

    from daskinterp.io.lock import OutputBusy

    if isinstance(error, Terminated | KeyboardInterrupt):
        return 143 if isinstance(error, Terminated) else 130, "Stopped. Run again to resume."
    if isinstance(error, InputError):
        return 3 if isinstance(error, OutputBusy) else 2, str(error)
    if isinstance(error, StorageError):
        return 1, str(error)
    if isinstance(error, KilledWorker | NoWorkerError):
        return (
            1,
            "The workers kept dying, or are gone. Check their memory and their logs, then run again to resume.",
        )
    return 1, "".join(traceback.format_exception(error))
