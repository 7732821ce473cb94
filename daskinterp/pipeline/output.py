"""The output folder: what is in it, whether it is ours, and the record of its stages."""

import datetime
import json
from collections.abc import Sequence
from typing import Any

from daskinterp.errors import InputError, listing
from daskinterp.io.datasets import format_of
from daskinterp.io.locations import Location

STATE_VERSION = 1
_WORK = ".daskinterp"


class Output:
    def __init__(self, folder: Location) -> None:
        self.folder, self.work = folder, folder / _WORK
        self.model, self.estimate = folder / "model.zarr", folder / "estimate.zarr"
        self.errors, self.metrics = folder / "errors.zarr", folder / "metrics.json"
        self.report = folder / "report.html"
        self.exports = {"netcdf": folder / "estimate.nc", "csv": folder / "estimate.csv"}
        self.next_model = self.work / "next-model.zarr"
        self._state = self.work / "state.json"

    def check(self, inputs: Sequence[Location]) -> None:
        """Refuse a folder in which a run could damage something. This only reads."""
        for source in inputs:
            if self.folder.overlaps(source):
                raise InputError(
                    f"The output {self.folder} overlaps the input {source}. Choose a separate folder."
                )
        if self.folder.exists() and self.folder.fs.isfile(self.folder.path):
            raise InputError(f"The output {self.folder} is a file. Give a folder.")
        names = self.folder.children()
        foreign = (
            [name for name in names if not name.startswith((".lock", ".partial-"))]
            if _WORK not in names
            else []
        )
        for store, kind in ((self.model, "model"), (self.estimate, "estimate"), (self.errors, "errors")):
            # A store of ours that lacks its root is a replacement that was cut short.
            cut_short = not self.folder.is_local and not (store / "zarr.json").exists()
            if store.name in names and not cut_short and format_of(store) != kind:
                foreign.append(store.name)
        if foreign:
            raise InputError(
                f"The output {self.folder} holds {listing(dict.fromkeys(foreign))}, which no daskinterp run wrote there. "
                "Choose a new or empty folder."
            )
        self.stages()

    def claim(self) -> None:
        if not self._state.exists():
            self._write({})

    def stages(self) -> dict[str, dict[str, Any]]:
        try:
            state = json.loads(self._state.read_bytes())
            version, stages = state["version"], dict(state["stages"])
            newer = version > STATE_VERSION
        except FileNotFoundError:
            return {}
        except (ValueError, LookupError, TypeError):
            raise InputError(
                f"{self._state} is damaged. Delete it and run again; finished results are kept."
            ) from None
        if newer:
            raise InputError(
                f"{self.folder} was written by a newer daskinterp (state version {version}). Upgrade."
            )
        return stages

    def record(self, stage: str, **facts: Any) -> None:
        finished = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
        self._write(self.stages() | {stage: {**facts, "finished": finished}})

    def remove_derived(self) -> None:
        """What was made from the estimate must not outlive it."""
        recorded = self.stages()
        exports = [target for kind, target in self.exports.items() if f"export {kind}" in recorded]
        for location in (self.report, self.metrics, self.errors, *exports):
            location.remove()

    def _write(self, stages: dict[str, Any]) -> None:
        self._state.write_bytes(json.dumps({"version": STATE_VERSION, "stages": stages}, indent=1).encode())
