"""Finding the damage in an output folder, and clearing the way for the stages that undo it."""

import functools
import time
from collections.abc import Sequence
from typing import Any

import zarr

from daskinterp.model import model_store
from daskinterp.pipeline.progress import Progress
from daskinterp.pipeline.resume.output import INGESTED, Output
from daskinterp.readers.signal_store import SOURCE_STAMP
from daskinterp.storage import estimate_store
from daskinterp.storage.checksums import WHOLE, damaged_files
from daskinterp.storage.groups import root_attributes, writing
from daskinterp.storage.locations import Location

_MOST_LISTED = 100
_VERSIONS = {model_store.FORMAT: model_store.VERSION, estimate_store.FORMAT: estimate_store.VERSION}


def verify(output: Output, progress: Progress) -> dict[str, dict[str, Any]]:
    """Read every result through. What is damaged is left as it is, and noted for the next run."""
    found: dict[str, dict[str, Any]] = {}
    stores = _stores(output)
    for result in (*stores, *_files(output)):
        if not result.exists():
            found |= {result.name: {"state": "missing"}} if result in output.seals else {}
            continue
        progress.started(stage := f"verify {result.name}")
        started = time.monotonic()
        if result in stores:
            files = damaged_files(result, advanced=functools.partial(progress.advanced, stage))
            found[result.name] = (
                {"state": "damaged", "count": len(files), "files": files[:_MOST_LISTED]}
                if files
                else {"state": "whole"}
            )
        else:
            found[result.name] = {
                "state": {True: "whole", False: "damaged", None: "unchecked"}[output.seals.matches(result)]
            }
        progress.finished(stage, time.monotonic() - started)
        if found[result.name]["state"] == "damaged":
            output.seals.doubt(result)
    return found


def stores_named_in(output: Output, message: str) -> list[Location]:
    return [store for store in _stores(output) if str(store) in message and store.exists()]


def clear_damage(output: Output, suspects: Sequence[Location]) -> list[Location]:
    """Read the stores whose files have changed, and whatever is in doubt. Gives what has to be made again."""
    damaged = []
    for store in _stores(output):
        is_cheap = store == output.errors and store.is_local
        if not store.exists() or (store not in suspects and not is_cheap and output.seals.is_untouched(store)):
            continue
        if _is_newer(store):
            continue
        # On object storage, a store that lacks its root is a replacement that was cut short.
        if not (store.is_local or (store / WHOLE).exists() or store in output.seals):
            continue
        if not (files := damaged_files(store)):
            output.seals.seal_store(store)
            continue
        damaged.append(store)
        output.seals.doubt(store)
        if any(name.endswith(WHOLE) for name in files) or not (
            store == output.estimate or store.name.startswith(INGESTED)
        ):
            output.discard(store)
        elif store != output.estimate:
            # It stays, so that the chunks which come out the same can keep their times.
            with writing(store):
                zarr.open_group(store.store(), mode="r+").attrs[SOURCE_STAMP] = ""
    # People edit exports, so those are replaced only once `verify` has called them damaged.
    for file in _files(output):
        if file.exists() and (file == output.metrics or output.seals.is_doubted(file) or _is_empty(file)):
            if output.seals.matches(file) is False:
                damaged.append(file)
                output.discard(file)
            elif output.seals.is_doubted(file):
                output.seals.seal_file(file)
    return damaged


def _is_empty(file: Location) -> bool:
    return file.fs.isfile(file.path) and not file.fs.size(file.path)


def _is_newer(store: Location) -> bool:
    """A later release may store what this one would take for damage."""
    attrs = root_attributes(store)
    version = attrs.get("daskinterp_format_version")
    return isinstance(version, int) and version > _VERSIONS.get(attrs.get("daskinterp_format", ""), 1)


def _stores(output: Output) -> list[Location]:
    ingested = [
        output.work / name for name in output.work.children() if name.startswith(INGESTED) and name.endswith(".zarr")
    ]
    return [*ingested, output.next_model, output.model, output.estimate, output.errors]


def _files(output: Output) -> list[Location]:
    recorded = output.stages()
    exports = [file for kind, file in output.exports.items() if f"export {kind}" in recorded or file in output.seals]
    return [*exports, output.metrics, output.report]
