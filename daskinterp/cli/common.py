"""The arguments and the output that the commands share."""

from __future__ import annotations

import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from daskinterp.pipeline.data import Data

PipelineFile = Annotated[Path, typer.Argument(metavar="PIPELINE.yaml", help="The pipeline file.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
AllowImport = Annotated[bool, typer.Option("--allow-import", help="Import the functions that the terms name.")]


def open_pipeline(path: Path, allow_import: bool) -> Data:
    from daskinterp.pipeline.config import load_pipeline

    # First, so that a fault in the file is reported before dask is imported.
    pipeline = load_pipeline(path)
    from daskinterp.pipeline.data import Data

    return Data(pipeline, allow_import)


def show(result: dict[str, Any], as_json: bool, as_lines: Callable[[dict[str, Any]], list[str]]) -> None:
    typer.echo(json.dumps(result, indent=1) if as_json else "\n".join(as_lines(result)))


def table(rows: Sequence[Sequence[Any]]) -> list[str]:
    cells = [
        ["-" if cell is None else f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in row]
        for row in rows
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
