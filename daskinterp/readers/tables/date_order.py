"""Whether a table's dates have the day, the month or the year first."""

import time
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from daskinterp.errors import InputError
from daskinterp.readers.tables.table_options import Reading
from daskinterp.readers.tables.timestamps import DAY, NOT_A_TIME, ORDERS, SECOND

_YEAR = ORDERS.index("year")
# Read the wrong way round, days become years, or years days.
_TOO_LONG = 100


class OpenOrder(InputError):
    """No date of a table settles what comes first."""

    example: str
    orders: list[str]


@dataclass
class DateOrder:
    """Every order is possible, until a date or the user rules it out."""

    orders: list[int]
    proof: str = ""  # what ruled out the others
    doubt: str = ""  # the first date that can be read in several ways
    _spans: dict[int, tuple[int, int]] = field(default_factory=dict)

    @classmethod
    def of(cls, reading: Reading) -> "DateOrder":
        if reading.year_first or reading.day_first is not None:
            order = _YEAR if reading.year_first else int(not reading.day_first)
            return cls([order], f"--{ORDERS[order]}-first")
        return cls(list(range(len(ORDERS))))

    @property
    def is_open(self) -> bool:
        return len(self.orders) > 1 and bool(self.doubt)

    def learn(self, times: np.ndarray, texts: pa.Array, lines: np.ndarray, source: object) -> None:
        """From some rows' times in each order."""
        if len(self.orders) == 1 and not (times[:, self.orders[0]] == NOT_A_TIME).any():
            return
        if (times[:, :1] == times).all():
            return
        readable = times != NOT_A_TIME
        for row in np.sort(np.unique(readable @ 2 ** np.arange(len(ORDERS)), return_index=True)[1]).tolist():
            left, text = (
                [order for order in self.orders if readable[row, order]],
                f"line {lines[row]}: {texts[row].as_py()!r}",
            )
            if readable[row].any() and not left:
                raise InputError(
                    f"{source}, {text} cannot have the {ORDERS[self.orders[0]]} first, which goes against "
                    f"{self.proof}. "
                    "Write every date one way, and check --day-first and --month-first."
                )
            if left and left != self.orders:
                self.orders, self.proof = left, text.replace(":", ",", 1)
        if (differs := (times[:, self.orders] != times[:, self.orders[:1]]).any(axis=1)).any():
            self.doubt = self.doubt or f"{source}, line {lines[differs][0]}: {texts[differs.argmax()].as_py()!r}"
            self._weigh_the_year(times[readable.any(axis=1)])

    def settled(self) -> int:
        if self.is_open:
            names = [ORDERS[order] for order in self.orders]
            error = OpenOrder(
                f"{self.doubt} may have the {' or the '.join(names)} first, and no other date settles it. "
                f"Give {' or '.join(f'--{name}-first' for name in names)}."
            )
            error.example, error.orders = f"A date is {self.doubt.rpartition(': ')[2]}.", names
            raise error
        return self.orders[0]

    def _weigh_the_year(self, times: np.ndarray) -> None:
        """A year of two digits may stand at either end. Its true place gives a past record that is far shorter."""
        if _YEAR not in self.orders:
            return
        for order in self.orders:
            ends = [*self._spans.get(order, ()), int(times[:, order].min()), int(times[:, order].max())]
            self._spans[order] = min(ends), max(ends)
        lengths = {order: last - first + DAY for order, (first, last) in self._spans.items() if order in self.orders}
        of_year, of_others = lengths.pop(_YEAR), min(lengths.values())
        if of_year > _TOO_LONG * of_others or self._spans[_YEAR][0] > time.time() * SECOND + 366 * DAY:
            self.orders, self.proof = list(lengths), "the other dates"
        elif of_others > _TOO_LONG * of_year:
            self.orders, self.proof = [_YEAR], "the other dates"
