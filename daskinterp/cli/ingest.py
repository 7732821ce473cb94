"""The `ingest` command."""

import csv
import functools
from typing import Annotated, Any

import typer

from daskinterp.cli.common import AsJson, show
from daskinterp.errors import InputError
from daskinterp.readers.formats import TABLE_SUFFIXES


def _table(*names: str, help: str) -> Any:
    return typer.Option(*names, help=help, rich_help_panel="Tables", show_default=False)


def _frames(*names: str, help: str) -> Any:
    return typer.Option(*names, help=help, rich_help_panel="Arrays, images and video", show_default=False)


def ingest(
    source: Annotated[
        str,
        typer.Argument(help="A table, or a folder or pattern of them; a .npy file, TIFF stack, image folder or video."),
    ],
    target: Annotated[str, typer.Argument(help="The zarr store to write.")],
    time: Annotated[list[str] | None, _table(help="The time column, or several: Date,Time.")] = None,
    observed: Annotated[list[str] | None, _table(help="The degraded columns, stored as y.")] = None,
    reference: Annotated[list[str] | None, _table(help="The clean columns, stored as x.")] = None,
    window: Annotated[str | None, _table(help="The length of one signal: day, week, 6h. Default: day.")] = None,
    missing: Annotated[list[str] | None, _table(help="A marker of missing values. Repeat for more.")] = None,
    start: Annotated[str | None, _table(help="The first window's start. Default: the first midnight.")] = None,
    end: Annotated[str | None, _table(help="Leave out rows from this time on.")] = None,
    whole_windows: Annotated[
        bool, _table("--whole-windows", help="Drop a partly covered window at either end.")
    ] = False,
    step: Annotated[str | None, _table(help="The time between samples. Default: that of the rows.")] = None,
    repeats: Annotated[str | None, _table(help="For rows that repeat a time: error, first, last or mean.")] = None,
    day_first: Annotated[
        bool | None, _table("--day-first/--month-first", help="How to read 01/02/2024, if no date tells.")
    ] = None,
    time_format: Annotated[str | None, _table(help="A strptime format, unix, unix-ms or excel.")] = None,
    encoding: Annotated[str | None, _table(help="Such as cp1252. Default: detected.")] = None,
    delimiter: Annotated[str | None, _table(help="One character, tab or space. Default: detected.")] = None,
    decimal: Annotated[str | None, _table(help="A point or a comma. Default: detected.")] = None,
    device: Annotated[str | None, _table(help="The column that tells devices apart; or (folder), or (file).")] = None,
    names: Annotated[str | None, _table(help="Of a long table: the column that names each row's quantity.")] = None,
    values: Annotated[str | None, _table(help="Of a long table: the column of readings.")] = None,
    where: Annotated[list[str] | None, _table(help="Keep only such rows: site=A. Repeat for more.")] = None,
    sheet: Annotated[str | None, _table(help="Of a workbook. Default: the one that has the columns.")] = None,
    zone: Annotated[str | None, _table(help="Of times that give none: Europe/London, -08:00, or a column.")] = None,
    stamps: Annotated[str | None, _table(help="Which of its period a row's time marks: start, middle or end.")] = None,
    shift: Annotated[str | None, _table(help="Move every row in time: 1h, -15min.")] = None,
    coverage: Annotated[
        float | None, _table(help="The share of its readings that a step needs. Default: 0.75.")
    ] = None,
    periods: Annotated[
        list[str] | None, _table(help="When the reference was beside: [DEVICE=]START,END. Repeat for more.")
    ] = None,
    year_first: Annotated[bool, _table("--year-first", help="Read 25/06/14 as a day of 2025.")] = False,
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
    from daskinterp.cli.bars import showing_progress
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
        device=device,
        names=names,
        values=values,
        where=where and _by_key(where, "--where", "site=A"),
        sheet=sheet,
        zone=zone,
        stamps=stamps,
        shift=shift,
        coverage=coverage,
        periods=periods and _periods(periods),
        year_first=year_first or None,
    )
    for_frames = _given(name=name, dims=_split(dims), grey=grey or None, frames=frames, keep=keep, at=at)
    if for_table or source.lower().endswith(TABLE_SUFFIXES):
        if for_frames:
            raise InputError(
                f"--{next(iter(for_frames))} is for arrays, images and video, and cannot go with a table "
                "or its options. Leave out one or the other."
            )
        options = TableOptions(**for_table)
        with showing_progress() as progress:
            progress.started("ingest")
            advanced = functools.partial(progress.advanced, "ingest", unit="files")
            written = ingest_table(source, target, options, overwrite=overwrite, advanced=advanced)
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


def _by_key(texts: list[str], option: str, example: str) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for key, equals, value in (text.partition("=") for text in texts):
        if not equals:
            raise InputError(f"{option} cannot be {key!r}. Write it as {example}.")
        found.setdefault(key.strip(), []).append(value)
    return found


def _periods(texts: list[str]) -> Any:
    if not any("=" in text for text in texts):
        return [text.split(",") for text in texts]
    by_device = _by_key(texts, "--periods", "a=2025-03-01,2025-03-14, with a device each time or never")
    return {device: [span.split(",") for span in spans] for device, spans in by_device.items()}


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}
