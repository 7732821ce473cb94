"""Finding rows of different devices or quantities, which must never be averaged as one series."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from daskinterp.errors import listing
from daskinterp.readers.tables.cells import Opened
from daskinterp.readers.tables.columns import plain_name
from daskinterp.readers.tables.numbers import read_number
from daskinterp.readers.tables.timestamps import NOT_A_TIME, read_stamps
from daskinterp.readers.tables.zones import ZONE_COLUMN

QUANTITY_WORDS = {
    "quantity",
    "parameter",
    "parametername",
    "variable",
    "pollutant",
    "species",
    "metric",
    "measure",
    "type",
}
_FEWEST_ROWS = 3


class Divider(NamedTuple):
    """A column whose labels take turns down the rows."""

    name: str
    labels: list[str]

    @property
    def is_quantity(self) -> bool:
        return bool(QUANTITY_WORDS & set(plain_name(self.name).split()))

    def advice(self, opened: Opened) -> str:
        form = opened.form
        of_quantities = (
            f"If those are quantities, give --names {self.name!r} and --values {form.value_columns[0]!r}, and list "
            "the quantities in place of the columns."
        )
        of_devices = f"If those are devices, give --device {self.name!r}."
        ways = [of_quantities] * (not form.names) + [of_devices] * (not form.device and not self.is_quantity)
        keep = f"To keep one of them, give --where {self.name}={self.labels[0]}"
        return " ".join([f"The column {self.name!r} tells them apart: {listing(self.labels, 4)}.", *ways, keep + "."])


def find_divider(opened: Opened) -> Divider | None:
    """In the first rows, among the columns that were not asked for."""
    form, names = opened.form, opened.table.names
    labelled = dict(zip(form.label_columns, opened.positions[len(form.time) + len(form.value_columns) :], strict=False))
    rows = np.array(opened.table.head(), object).reshape(-1, len(names))
    if not len(rows):
        return None
    texts = pa.array([" ".join(row) for row in rows[:, opened.positions[: len(form.time)]]], pa.string())
    times = read_stamps(texts, form.time_format).times.max(axis=1)
    series = np.unique(["\0".join(row) for row in rows[:, list(labelled.values())]], return_inverse=True)[1]
    # The commonest of the series that the options already tell apart.
    kept = (times != NOT_A_TIME) & (series == np.bincount(series).argmax())
    order = np.argsort(times[kept], kind="stable")
    rows, times = rows[kept][order], times[kept][order]
    others = [
        at
        for at, name in enumerate(names)
        if at not in opened.positions and not ZONE_COLUMN.fullmatch(plain_name(name))
    ]
    found = [
        Divider(names[at].strip(), list(dict.fromkeys(labels)))
        for at in others
        if _divides(times, labels := [cell.strip() for cell in rows[:, at]])
    ]
    # A unit or a place divides the rows too, but less finely than the quantity or the device that it goes with.
    return max(
        found,
        key=lambda one: (one.is_quantity, len(one.labels), not _are_numbers(one.labels), not _are_decimals(one.labels)),
        default=None,
    )


def _divides(times: np.ndarray, labels: list[str]) -> bool:
    distinct, codes = np.unique(labels, return_inverse=True)
    if not 2 <= len(distinct) <= len(times) / 2 or "" in distinct or np.mean(np.diff(codes) != 0) < 0.4:
        return False
    order = np.argsort(codes, kind="stable")
    own, together = np.diff(times[order])[np.diff(codes[order]) == 0], np.diff(times)
    if np.mean(together == 0) > 0.3:
        return (
            np.mean(own == 0) < np.mean(together == 0) and not _are_decimals(labels) and _regularity(own[own > 0]) > 0.7
        )
    # Numbers that cycle, as the minutes do, are told from devices by whether the rows are evenly spaced without them.
    could_cycle = _are_numbers(labels) and _regularity(together) > 0.7
    is_clock = all(":" in label and len(label) <= 8 for label in distinct)
    slower = np.median(own) > 1.5 * np.median(together)
    return len(own) >= _FEWEST_ROWS and slower and _regularity(own) > 0.7 and not (could_cycle or is_clock)


def _regularity(gaps: np.ndarray) -> float:
    return float(np.mean(abs(gaps - np.median(gaps)) <= 0.1 * np.median(gaps))) if len(gaps) else 0.0


def _are_numbers(labels: list[str]) -> bool:
    return all(read_number(label, ".") is not None for label in set(labels))


def _are_decimals(labels: list[str]) -> bool:
    return _are_numbers(labels) and any("." in label for label in labels)
