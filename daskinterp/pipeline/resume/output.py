"""The output folder: what is in it, whether it is ours, and the record of its stages."""

import datetime
import json
import os
from pathlib import Path
from typing import Any, Self

from daskinterp.errors import InputError, listing
from daskinterp.pipeline.config import Pipeline
from daskinterp.pipeline.resume.seals import Seals
from daskinterp.readers.arrays.zarr_input import is_zarr
from daskinterp.storage.checksums import has_checksums
from daskinterp.storage.groups import format_of, root_attributes
from daskinterp.storage.locations import Location
from daskinterp.storage.redaction import reporting

STATE_VERSION = 1
#: How the names begin of what a run makes of people's own files.
INGESTED = "ingested-"
_WORK, _DRAFT = ".daskinterp", ".partial-"
# What a folder that its owner thinks empty may hold.
_HARMLESS = {".lock", ".lock.json", ".DS_Store", ".gitignore", ".gitkeep", "Thumbs.db", "lost+found"}
_EXPORTS = {
    "netcdf": "estimate.nc",
    "csv": "estimate.csv",
    "mp4": "estimate.mp4",
    "tiff": "estimate.tif",
    "tiff lower": "estimate_lower.tif",
    "tiff upper": "estimate_upper.tif",
    "ome-zarr": "estimate.ome.zarr",
    "ome-zarr lower": "estimate_lower.ome.zarr",
    "ome-zarr upper": "estimate_upper.ome.zarr",
}


def export_names(pipeline: Pipeline) -> list[str]:
    """One for each file: a kind of export, or a kind and the bound of the interval that lies beside it."""
    parts = ("", " lower", " upper") if pipeline.interval else ("",)
    return [kind + part for kind in pipeline.export for part in parts if kind + part in _EXPORTS]


class Output:
    def __init__(self, folder: Location) -> None:
        self.folder, self.work = folder, folder / _WORK
        self.model, self.estimate = folder / "model.zarr", folder / "estimate.zarr"
        self.errors, self.metrics = folder / "errors.zarr", folder / "metrics.json"
        self.report = folder / "report.html"
        self.exports = {name: folder / file for name, file in _EXPORTS.items()}
        self.next_model, self.moments = self.work / "next-model.zarr", self.work / "moments"
        self.seals = Seals(self.work / "seals.json")
        self._state, self._discarded = self.work / "state.json", self.work / "discarded"

    @classmethod
    def checked(cls, pipeline: Pipeline) -> Self:
        """Refuse a folder in which a run could damage something. This only reads."""
        output = cls(folder := pipeline.output.location)
        for source in pipeline.stored:
            if folder.overlaps(source.location):
                raise InputError(f"The output {folder} overlaps the input {source.location}. Choose a separate folder.")
        if obstacle := _obstacle(folder):
            raise InputError(f"The output {folder} cannot be a folder, since {obstacle}. Choose another.")
        if pipeline.model and format_of(output.model):
            raise InputError(f"The output {folder} holds the results of a fit. Choose another folder for this one.")
        if foreign := output._foreign(export_names(pipeline)):
            raise InputError(
                f"The output {folder} holds {listing(foreign)}, which no daskinterp run wrote there. "
                "Move that away, or choose a new or empty folder."
            )
        return output

    def has_results(self) -> bool:
        results = (self.model, self.estimate, self.errors, self.metrics, self.report, *self.exports.values())
        return not {result.name for result in results}.isdisjoint(self.folder.children())

    def claim(self) -> None:
        """With the lock held: mark the folder as ours, and clear what killed runs were writing."""
        if not self._state.exists():
            self._write({})
        self._discarded.remove()
        for folder in (self.folder, self.work, self.moments):
            for name in folder.children():
                if name.startswith(_DRAFT):
                    (folder / name).remove()

    def discard(self, result: Location) -> None:
        """Out of sight first: what was left of it after a kill would not look like ours."""
        if result.is_local and result.exists():
            with reporting("remove", result):
                os.rename(result.path, self._discarded.path)
            result = self._discarded
        result.remove()
        self.seals.remove(result)

    def stages(self) -> dict[str, dict[str, Any]]:
        try:
            state = json.loads(self._state.read_bytes())
            if (version := state["version"]) <= STATE_VERSION:
                return {stage: {**facts} for stage, facts in state["stages"].items()}
        except FileNotFoundError:
            return {}
        except (ValueError, LookupError, TypeError, AttributeError):
            raise InputError(f"{self._state} is damaged. Delete it and run again; finished results are kept.") from None
        raise InputError(f"{self.folder} was written by a newer daskinterp (state version {version}). Upgrade.")

    def record(self, stage: str, **facts: Any) -> None:
        finished = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
        self._write(self.stages() | {stage: {**facts, "finished": finished}})

    def remove_derived(self) -> None:
        """What was made from the estimate must not outlive it."""
        recorded = self.stages()
        exports = [target for kind, target in self.exports.items() if f"export {kind}" in recorded]
        for location in (self.report, self.metrics, self.errors, *exports):
            self.discard(location)

    def _foreign(self, exports: list[str]) -> list[str]:
        names = self.folder.children()
        if _WORK not in names:
            return [name for name in names if name not in _HARMLESS and not name.startswith(_DRAFT)]
        recorded = self.stages()
        taken = [
            self.exports[kind]
            for kind in exports
            if f"export {kind}" not in recorded and self.exports[kind] not in self.seals
        ]
        for store, kind in ((self.model, "model"), (self.estimate, "estimate"), (self.errors, "errors")):
            # On object storage, a store of ours that lacks its root is a replacement that was cut short.
            is_other = store.name in names and format_of(store) != kind and (store.is_local or is_zarr(store))
            if is_other and not self._has_lost_its_root(store):
                taken.append(store)
        return [location.name for location in taken if location.name in names]

    def _has_lost_its_root(self, store: Location) -> bool:
        """Whether it is a store of ours whose root is damaged, and not another's that was put in its place."""
        own = {self.model: "weights", self.estimate: "estimate", self.errors: "squared_error"}[store]
        return store in self.seals and not root_attributes(store) and has_checksums(store, own)

    def _write(self, stages: dict[str, Any]) -> None:
        self._state.write_bytes(json.dumps({"version": STATE_VERSION, "stages": stages}, indent=1).encode())


def _obstacle(folder: Location) -> str | None:
    if not folder.is_local:
        return "it is a file" if folder.exists() and folder.fs.isfile(folder.path) else None
    nearest = next(path for path in (Path(folder.path), *Path(folder.path).parents) if os.path.lexists(path))
    if os.path.isdir(nearest):
        return None
    return f"{nearest} is {'a file' if os.path.exists(nearest) else 'a broken link'}"
