"""The `init` command."""

import shlex
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from daskinterp.cli.common import AsJson, show
from daskinterp.errors import InputError, listing


def init(
    paths: Annotated[
        list[str],
        typer.Argument(metavar="OBSERVED... REFERENCE", help="Files, folders or patterns. The last is the reference."),
    ],
    to: Annotated[Path, typer.Option(help="The pipeline file to write.")] = Path("pipeline.yaml"),
    as_json: AsJson = False,
) -> None:
    """Look at tables, pictures or gridded files, and write a pipeline for them, with its guesses as comments."""
    import yaml

    from daskinterp.pipeline.drafting.draft import draft_pipeline
    from daskinterp.pipeline.table_keys import unfilled
    from daskinterp.storage.locations import Location

    if len(paths) < 2:
        raise InputError("Give the observed files and then the reference. If one table holds both, give it twice.")
    if (file := Location(to)).exists():
        raise InputError(f"{to} exists. Move it away, or give another name with --to.")
    *observed, reference = map(Location, paths)
    text = draft_pipeline(observed, reference, Path(file.path), _ask)
    file.write_bytes(text.encode())
    show({"pipeline": str(to), "text": text, "unfilled": unfilled(yaml.safe_load(text))}, as_json, _lines)


def _ask(question: str) -> str | None:
    if not (sys.stdin.isatty() and sys.stderr.isatty()):
        return None
    return typer.prompt(f"{question}\n(or Enter, to fill it in later)", "", show_default=False, err=True)


def _lines(result: dict[str, Any]) -> list[str]:
    first = f"Fill in {listing(result['unfilled'], 16)} there" if result["unfilled"] else "Check its guesses"
    return [
        result["text"],
        f"Wrote {result['pipeline']}. {first}, then: daskinterp run {shlex.quote(result['pipeline'])}",
    ]
