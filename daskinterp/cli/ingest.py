"""The `ingest` command."""

import csv
from typing import Annotated, Any

import typer

from daskinterp.cli.common import AsJson, show
from daskinterp.readers.formats import TABLE_READERS, reader_of


def _table(*names: str, help: str) -> Any:
    return typer.Option(*names, help=help, rich_help_panel="Tables", show_default=False)


def _frames(*names: str, help: str) -> Any:
    return typer.Option(*names, help=help, rich_help_panel="Arrays, images and video", show_default=False)


def ingest(
    source: Annotated[str, typer.Argument(help="A table, .npy file, TIFF stack, image folder or video.")],
    target: Annotated[str, typer.Argument(help="The zarr store to write.")],
    time: Annotated[list[str] | None, _table(help="The time column, or several: Date,Time.")] = None,
    observed: Annotated[list[str] | None, _table(help="The degraded columns, stored as y.")] = None,
    reference: Annotated[list[str] | None, _table(help="The clean columns, stored as x.")] = None,
    window: Annotated[str | None, _table(help="The length of one signal: day, week, 6h, 7D.")] = None,
    missing: Annotated[list[str] | None, _table(help="A marker of missing values. Repeat for more.")] = None,
    start: Annotated[str | None, _table(help="The first window's start. Default: the first midnight.")] = None,
    end: Annotated[str | None, _table(help="Leave out rows from this time on.")] = None,
    whole_windows: Annotated[
        bool, _table("--whole-windows", help="Drop a partly covered window at either end.")
    ] = False,
    step: Annotated[str | None, _table(help="The time between samples. Default: that of the rows.")] = None,
    repeats: Annotated[str | None, _table(help="For rows in one step: error, first, last or mean.")] = None,
    day_first: Annotated[
        bool | None, _table("--day-first/--month-first", help="How to read 01/02/2024, if no date tells.")
    ] = None,
    time_format: Annotated[str | None, _table(help="A strptime format, unix, unix-ms or excel.")] = None,
    encoding: Annotated[str | None, _table(help="Such as cp1252. Default: detected.")] = None,
    delimiter: Annotated[str | None, _table(help="One character, tab or space. Default: detected.")] = None,
    decimal: Annotated[str | None, _table(help="A point or a comma. Default: detected.")] = None,
    name: Annotated[str | None, _frames(help="The variable's name. Default: y.")] = None,
    dims: Annotated[list[str] | None, _frames(help="Dimension names. Default: frame,row,column.")] = None,
    grey: Annotated[bool, _frames("--grey", "--gray", help="Turn colour into grey.")] = False,
    frames: Annotated[int | None, _frames(help="Read only the first so many frames.")] = None,
    keep: Annotated[str | None, _frames(help="Store only these frames, from 0: 0,5,9 or 10::20.")] = None,
    at: Annotated[str | None, _frames(help="The numbers of these frames, if the file holds only some: 2,9,16.")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace an earlier ingest's store.")] = False,
    as_json: AsJson = False,
) -> None:
    """Convert a table, an array, images or a video into a store of signals."""
    from daskinterp.errors import InputError
    from daskinterp.readers.frames.recording import ingest_frames
    from daskinterp.readers.tables.table import ingest_table
    from daskinterp.readers.tables.table_options import TableOptions
    from daskinterp.storage.redaction import redact

    for_table = _given(
        time=_split(time),
        observed=_split(observed),
        reference=_split(reference),
        window=window,
        missing=missing,
        start=start,
        end=end,
        whole_windows=whole_windows or None,
        step=step,
        repeats=repeats,
        day_first=day_first,
        time_format=time_format,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
    )
    for_frames = _given(name=name, dims=_split(dims), grey=grey or None, frames=frames, keep=keep, at=at)
    if for_table or reader_of(source, TABLE_READERS):
        if for_frames:
            raise InputError(
                f"--{next(iter(for_frames))} is for arrays, images and video, and cannot go with a table "
                "or its options. Leave out one or the other."
            )
        written = ingest_table(source, target, TableOptions(**for_table), overwrite=overwrite)
    else:
        written = ingest_frames(source, target, overwrite=overwrite, **for_frames)
    show({"store": redact(target), "variables": written}, as_json, _store_lines)


def _store_lines(result: dict[str, Any]) -> list[str]:
    return [f"Wrote {result['store']}"] + [
        f"  {variable} ({', '.join(f'{dim}: {size}' for dim, size in sizes.items())})"
        for variable, sizes in result["variables"].items()
    ]


def _split(lists: list[str] | None) -> list[str] | None:
    """Names from a repeated option, each a comma-separated list in which a name can be quoted."""
    rows = csv.reader((text.replace("\n", " ") for text in lists or ()), skipinitialspace=True)
    return [name.strip() for row in rows for name in row if name.strip()] or None


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}
