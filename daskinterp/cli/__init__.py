"""The command line. Heavy libraries are imported inside the commands, so that `--help` is quick."""

from typing import Annotated

import typer

from daskinterp.cli import demo, ingest, init, inspect, run, submit, verify
from daskinterp.cli.outcomes import explained
from daskinterp.version import __version__

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for command in (
    demo.demo,
    init.init,
    run.run,
    ingest.ingest,
    inspect.plan,
    inspect.status,
    verify.verify,
    submit.submit,
    run.select,
    run.fit,
    run.apply,
    run.evaluate,
    run.report,
):
    # Around each command, since typer itself would take Ctrl-C, EOFError and a broken pipe.
    app.command()(explained()(command))


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"daskinterp {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Estimate a huge set of clean signals from degraded ones and a few references."""


def main() -> None:
    app(prog_name="daskinterp")
