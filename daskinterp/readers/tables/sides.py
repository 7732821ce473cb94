"""The observed columns or the reference's, from one table or several, as a mean for each step."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from daskinterp.errors import listing, warn
from daskinterp.readers.tables.rates import Rate
from daskinterp.readers.tables.summed_table import SummedTable
from daskinterp.readers.tables.timestamps import show_duration

COVERAGE = 0.75
_USUAL_GAPS, _FEW_GAPS = 0.2, 10


@dataclass(frozen=True, eq=False)
class Side:
    parts: Sequence[tuple[SummedTable, list[int]]]  # each with the positions of its columns that belong here
    names: Sequence[str]

    def __str__(self) -> str:
        return listing((table.source for table, _ in self.parts), 2)

    @property
    def rates(self) -> list[Rate]:
        return [table.habits.rates[at] for table, columns in self.parts for at in columns]

    @property
    def units(self) -> list[str]:
        return [table.habits.units[at] for table, columns in self.parts for at in columns]

    @property
    def slots(self) -> tuple[int, int]:
        return min(table.slots[0] for table, _ in self.parts), max(table.slots[1] for table, _ in self.parts)

    def means(self, slots: range, devices: Sequence[str]) -> np.ndarray:
        """(device, column, step). A table that has no devices holds for them all."""
        shape, found = (max(1, len(devices)), -1, len(slots)), []
        for table, columns in self.parts:
            total, count, cover = _summed(table, columns, slots, devices if table.form.device else ())
            form = table.form
            least = (COVERAGE * (form.repeats == "error")) if form.coverage is None else form.coverage
            enough = (count > 0) & (cover >= least - 1e-4)
            means = np.divide(total, count, out=np.full(total.shape, np.nan), where=enough)
            found.append(np.broadcast_to(means, (shape[0], len(columns), len(slots))))
            first = sum(part.shape[1] for part in found[:-1])
            self._tally[:2, first : first + len(columns)] += [
                (one * (shape[0] // len(one))).sum(axis=(0, 2)) for one in (count > 0, enough)
            ]
        values = np.concatenate(found, axis=1)
        self._tally[2] += (~np.isnan(values)).any(axis=1).sum()
        return values

    def warn_of_gaps(self, step: int, patchy: bool) -> None:
        """Of the steps that `means` gave."""
        read, kept, (steps, *_) = self._tally
        if not read.all():
            warn(f"{self} has no values for {listing(np.array(self.names)[read == 0])}.")
        shares = 1 - kept / np.maximum(read, 1)
        if thin := [
            f"{name} ({share:.0%})"
            for name, share, count in zip(self.names, shares, read - kept, strict=True)
            if share > _USUAL_GAPS and count > 2
        ]:
            warn(
                f"Many steps of {show_duration(step)} have too few readings, and are missing: {listing(thin)}. "
                "To keep them, lower --coverage."
            )
        # The fit drops a column that has no value at all.
        gaps = {
            name: 1 - count / steps
            for name, count in zip(self.names, kept, strict=True)
            if 0 < count < steps - _FEW_GAPS
        }
        if patchy and (often := [f"{name} ({share:.0%})" for name, share in gaps.items() if share > _USUAL_GAPS]):
            warn(
                f"These observed columns are often missing where others are not: {listing(often)}. The default "
                "filter does without them there, under a wider interval; any other gives no estimate there."
            )

    @cached_property
    def _tally(self) -> np.ndarray:
        """For each column: the steps with a reading, those with enough, and those at which any column has enough."""
        return np.zeros((3, len(self.names)), int)


def _summed(table: SummedTable, columns: list[int], slots: range, devices: Sequence[str]) -> np.ndarray:
    """The total, the count and the cover, each as (device, column, step)."""
    found = np.zeros((3, max(1, len(devices)), len(columns), len(slots)))
    places, column_at = (
        np.full(max(table.devices.values(), default=0) + 1, -bool(devices)),
        np.full(len(table.form.columns), -1),
    )
    for at, name in enumerate(devices):
        if name in table.devices:
            places[table.devices[name]] = at
    column_at[columns] = np.arange(len(columns))
    for sums in table.between(slots.start, slots.stop):
        device, column = places[sums["device"]], column_at[sums["column"]]
        at = (device * len(columns) + column) * len(slots) + sums["slot"] - slots.start
        if not (wanted := (device >= 0) & (column >= 0)).all():
            sums, at = sums[wanted], at[wanted]
        for total, name in zip(found.reshape(3, -1), ("total", "count", "cover"), strict=True):
            np.add.at(total, at, sums[name].astype(float))
    return found
