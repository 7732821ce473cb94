"""`daskinterp demo`."""

from pathlib import Path
from typing import Annotated

import typer

from daskinterp.cli.common import AsJson
from daskinterp.cli.run import run_until
from daskinterp.errors import InputError

_PIPELINE = """\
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


def demo(
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="A new folder, or an earlier demo's.")] = Path(
        "daskinterp-demo"
    ),
    as_json: AsJson = False,
) -> None:
    """Make a drifting sensor array, run the whole pipeline on a local cluster, and print the scores."""
    from daskinterp.storage.groups import write_groups
    from daskinterp.storage.locations import Location
    from daskinterp.storage.replacing import staged
    from daskinterp.synthetic import drifting_mixture

    pipeline = folder / "demo.yaml"
    ours = pipeline.is_file() and pipeline.read_bytes().startswith(_PIPELINE.encode().splitlines()[0])
    if not ours:
        if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
            raise InputError(f"{folder} exists and is not an earlier demo's folder. Name a new one.")
        Location(pipeline).write_bytes(_PIPELINE.encode())
    for signals in drifting_mixture():
        if not (store := Location(folder / f"{signals.name}.zarr")).exists():
            signals.encoding["chunks"] = (5, *signals.shape[1:])
            with staged(store) as draft:
                write_groups(draft, {"": signals.to_dataset()})
    run_until("report", pipeline, as_json, allow_import=False)
