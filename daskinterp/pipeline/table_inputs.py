"""A pipeline's tables, behind a signal store that is made from them, and brought up to date when they change."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

from daskinterp.errors import InputError, caught_warnings, warn
from daskinterp.fingerprints import fingerprint
from daskinterp.pipeline.config import Pipeline
from daskinterp.pipeline.resume.identities import Identity
from daskinterp.pipeline.table_keys import TableKeys
from daskinterp.readers.arrays.zarr_input import SIGNALS_FORMAT
from daskinterp.readers.signal_store import SOURCE_STAMP, new_store
from daskinterp.readers.tables.sides import Side
from daskinterp.readers.tables.summed_table import LostSums, SummedTable
from daskinterp.readers.tables.table import DEVICE, Tables
from daskinterp.readers.tables.table_options import Framing, TableForm
from daskinterp.readers.tables.timestamps import show_duration
from daskinterp.readers.tables.windows import Request
from daskinterp.storage.groups import format_of, root_attributes
from daskinterp.storage.locations import Location

STORE, SUMS = "ingested-tables.zarr", "ingested-sums"
#: A root attribute of the store, and of a model that was fitted on it.
STEPS = "table_steps"
_NOTICES = "warnings"
# Few, so that the chunks which hold the nodes soon stop changing.
_WINDOWS_A_CHUNK = 8
_AS_KEYS = {
    r"--day-first": "`day_first: true`",
    r"--month-first": "`day_first: false`",
    r"--year-first": "`year_first: true`",
    r"--where ([^=]+)=(.*?)\.$": r"`where: {\1: \2}`.",
    r"--missing (-?[\d.]*\d)": r"`missing: [\1]`",
    r"--decimal \. or --decimal ,": "`decimal: '.'` or `decimal: ','`",
    r"--(stamps|repeats) (end|first|last)": r"`\1: \2`",
    r"--(shift) (-?\d\w*)": r"`\1: \2`",
    r"--(device|names|values) ('[^']*')": r"`\1: \2`",
    r"give --start, --end or --step": "give a longer `step`",
    r"--time-format": "`time_format`",
    rf"--({'|'.join([*TableKeys.model_fields, 'step', 'window'])})\b": r"`\1`",
}


class TableInputs:
    def __init__(self, pipeline: Pipeline, work: Location) -> None:
        self._pipeline, self.store, self._sums = pipeline, work / STORE, work / SUMS
        self.identities = {
            (role, number): Identity(config.location, pipeline.file.parent, work, f"{role} table {number}")
            for role in ("observed", "reference")
            for number, config in enumerate(pipeline.side(role))
        }

    @property
    def roles(self) -> dict[str, Any]:
        """The pipeline's `alpha`, `samples` and `filter`, with what follows from the tables."""
        pipeline = self._pipeline
        given, has_devices = pipeline.model_fields_set, any(one.device for one in pipeline.side("observed"))
        groups = pipeline.filter.groups or ((DEVICE,) if has_devices and DEVICE not in pipeline.samples else None)
        return {
            "alpha": pipeline.alpha if "alpha" in given else ("time",),
            "samples": pipeline.samples if "samples" in given else ("step",),
            "filter": pipeline.filter.model_copy(update={"groups": groups}),
        }

    @cached_property
    def is_current(self) -> bool:
        with _in_terms_of_keys():
            return root_attributes(self.store).get(SOURCE_STAMP) == self._stamp

    @property
    def notices(self) -> list[str]:
        """The warnings of the ingest that made the store."""
        return root_attributes(self.store).get(_NOTICES, [])

    @property
    def steps(self) -> dict[str, Any]:
        return root_attributes(self.store)[STEPS]

    def refresh(self, advanced: Callable[[int, int], None]) -> None:
        try:
            self._write(advanced)
        except LostSums:
            self._sums.remove()
            del self._tables
            self._write(advanced)

    def _write(self, advanced: Callable[[int, int], None]) -> None:
        if format_of(self.store) != SIGNALS_FORMAT:
            self.store.remove()  # what damage, or a copy that was cut short, left of it
        tables = self._tables
        with _in_terms_of_keys(), new_store(tables.each[0].source, self.store, True) as group:
            with caught_warnings() as notices:
                grid = tables.read(self._sums, advanced)
                zoned = tables.each[0].habits.zoned
                self._check_zoned(zoned)
                tables.write(group, grid, _WINDOWS_A_CHUNK)
            first, last = (grid.origin + grid.step * slot for slot in tables.observed.slots)
            steps = {"step": show_duration(grid.step), "window": show_duration(grid.window), "origin": grid.origin}
            facts: dict[str, Any] = steps | {"zoned": zoned, "first": first, "last": last}
            group.attrs.update({SOURCE_STAMP: self._stamp, _NOTICES: list(map(_as_keys, notices)), STEPS: facts})
        self.is_current = True
        for text in self.notices:
            warn(text)

    def _check_zoned(self, zoned: bool) -> None:
        if self._of_model.get("zoned", zoned) != zoned:
            has, lacks = ("the new record", "the model's") if zoned else ("the model's record", "the new one")
            remedy = "Remove --zone, or fit again with one." if zoned else "Give its --zone."
            raise InputError(f"The times of {has} have a zone, and those of {lacks} have none. {remedy}")

    @cached_property
    def _of_model(self) -> dict[str, Any]:
        """A saved model has to get the steps that it was fitted on."""
        model = self._pipeline.model
        steps = root_attributes(model.location).get(STEPS, {}) if model else {}
        if model and not (steps or self._pipeline.step):
            raise InputError(
                f"{model.location} does not say which steps it was fitted on. Give --step and --window as then."
            )
        return steps

    @cached_property
    def _tables(self) -> Tables:
        pipeline, roles = self._pipeline, self.roles
        own = [dim for dim in roles["samples"] if dim != DEVICE]
        if len(roles["alpha"]) != 1 or len(own) != 1:
            raise InputError(
                "Tables have one alpha, their windows, and one sample dimension, their steps. Leave out alpha "
                "and samples."
            )
        step, window = (self._of_model.get(key) or getattr(pipeline, key) for key in ("step", "window"))
        observed, reference = (self._side(role) for role in ("observed", "reference"))
        periods = next((one.periods for one in pipeline.side("reference") if one.periods), None)
        request, dims = Request.of(Framing(window=window, step=step)), {"time": roles["alpha"][0], "step": own[0]}
        return Tables(
            observed,
            reference if reference.parts else None,
            request,
            periods,
            False,
            dims,
            self._of_model.get("origin"),
        )

    def _side(self, role: str) -> Side:
        parts, configs = [], self._pipeline.side(role)
        for number, config in enumerate(configs):
            keys = {key: value for key, value in config.table_keys.items() if key != "periods"}
            keys["columns"] = list(config.columns.values())
            form, location = TableForm(**keys), config.location
            name = self.identities[role, number].token if location.is_local else str(location)
            parts.append((SummedTable(location, form, name), list(range(len(config.columns)))))
        return Side(parts, [name for config in configs for name in config.columns])

    @cached_property
    def _stamp(self) -> str:
        tables = self._tables
        names = [side.names for side in tables.sides]
        return fingerprint(
            [table.stamp for table in tables.each], names, tables.request, tables.periods, tables.dims, self._of_model
        )


def _as_keys(text: str) -> str:
    for option, key in _AS_KEYS.items():
        text = re.sub(rf"(?<![\w/-]){option}", key, text)
    return text


@contextmanager
def _in_terms_of_keys() -> Iterator[None]:
    """The readers name the options of `ingest`, which a pipeline has as keys."""
    try:
        yield
    except InputError as error:
        raise InputError(_as_keys(str(error))) from None
