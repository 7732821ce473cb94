"""`daskinterp demo`."""

from enum import StrEnum
from importlib.util import find_spec
from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from daskinterp.cli.common import AsJson, open_pipeline
from daskinterp.cli.run import run_until
from daskinterp.errors import InputError, import_extra

if TYPE_CHECKING:
    import xarray as xr

_SENSORS = """\
# The daskinterp demo: 32 sensors whose response to 16 sources drifts over 100 times.
# The fit sees x at five of them, and is scored on the others.
observed: {path: y.zarr, variable: y}
reference: {path: x.zarr, variable: x}
alpha: time
samples: sample
net: {size: 5}
cluster: {kind: local, workers: 2, threads: 1, memory: 1GiB}
output: out
"""
_FRAMES = """\
# The daskinterp demo: 40 frames of photon counts, in which discs move and a spot flashes.
# The fit sees five clean frames, and is scored on five others. The flash is in frames 16 and 17.
alpha: frame
samples: [row, column]
net: {nodes: [4, 12, 20, 28, 36]}
interval: 0.9
cluster: {kind: threads}
output: frames-out
"""
_CLEAN_FRAMES = list(range(0, 40, 4))
_FROM_TIFF = f"""\
observed: noisy.tif
reference: {{path: clean.tif, at: {_CLEAN_FRAMES}}}
estimate: {{dtype: uint16}}
export: tiff
"""
_FROM_ZARR = """\
observed: {path: noisy.zarr, variable: y}
reference: {path: clean.zarr, variable: x}
"""


class Kind(StrEnum):
    sensors = "sensors"
    frames = "frames"


# Their files differ, so that both demos can share a folder.
_PIPELINES = {Kind.sensors: ("demo.yaml", _SENSORS), Kind.frames: ("frames.yaml", _FRAMES)}


def demo(
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="A new folder, or an earlier demo's.")] = Path(
        "daskinterp-demo"
    ),
    as_json: AsJson = False,
    kind: Annotated[Kind, typer.Option(help="A drifting sensor array, or a noisy clip.")] = Kind.sensors,
) -> None:
    """Make up some data, run the whole pipeline on this machine, and print the scores."""
    from daskinterp.synthetic import drifting_mixture, moving_objects

    name, text = _PIPELINES[kind]
    pipeline = folder / name
    if kind is Kind.frames:
        text += _FROM_TIFF if find_spec("tifffile") else _FROM_ZARR
    _claim(pipeline, text)
    if kind is Kind.sensors:
        for signals in drifting_mixture():
            _store(signals, folder / f"{signals.name}.zarr")
    else:
        y, x = moving_objects()
        # An earlier demo's pipeline keeps its format, whatever has been installed since.
        store, suffix = (_store_tiff, "tif") if b"noisy.tif" in pipeline.read_bytes() else (_store, "zarr")
        store(y, folder / f"noisy.{suffix}")
        store(x.sel(frame=_CLEAN_FRAMES), folder / f"clean.{suffix}")
    run_until("report", pipeline, as_json, allow_import=False)
    if kind is Kind.frames and not as_json:
        output = open_pipeline(pipeline, False).pipeline.output.location
        typer.echo(f"Open {output}/report.html to compare the frames with a slider.")


def _claim(pipeline: Path, text: str) -> None:
    """Write the pipeline file, unless an earlier demo did: the user may have edited it since."""
    from daskinterp.storage.locations import Location

    folder = pipeline.parent
    earlier = [name for name, written in _PIPELINES.values() if _starts_as(folder / name, written)]
    if pipeline.name in earlier:
        return
    if pipeline.exists() or (not earlier and folder.exists() and (not folder.is_dir() or any(folder.iterdir()))):
        raise InputError(f"{folder} exists and is not an earlier demo's folder. Name a new one.")
    Location(pipeline).write_bytes(text.encode())


def _starts_as(file: Path, text: str) -> bool:
    return file.is_file() and file.read_bytes().startswith(text.encode().splitlines()[0])


def _store(signals: "xr.DataArray", path: Path) -> None:
    from daskinterp.storage.groups import write_groups
    from daskinterp.storage.locations import Location
    from daskinterp.storage.replacing import staged

    if not (store := Location(path)).exists():
        signals.encoding["chunks"] = (5, *signals.shape[1:])
        with staged(store) as draft:
            write_groups(draft, {"": signals.to_dataset()})


def _store_tiff(frames: "xr.DataArray", path: Path) -> None:
    from daskinterp.storage.locations import Location

    if not path.exists():
        stack = BytesIO()
        import_extra("tifffile", "images").imwrite(stack, frames.values, imagej=True, metadata={"axes": "TYX"})
        Location(path).write_bytes(stack.getvalue())
