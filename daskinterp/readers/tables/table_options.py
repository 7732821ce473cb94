"""What the user says about a table."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from daskinterp.errors import InputError, suggestion

REPEATS = ("error", "first", "last", "mean")


@dataclass(frozen=True, kw_only=True)
class TableOptions:
    """The options of `daskinterp ingest` for a table. What is None is worked out from the file."""

    time: Sequence[str] = ()
    observed: Sequence[str] = ()
    window: str = ""
    reference: Sequence[str] = ()
    missing: Sequence[str] = ()
    start: str | None = None
    end: str | None = None
    whole_windows: bool = False
    step: str | None = None
    repeats: str = "error"
    day_first: bool | None = None
    time_format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None

    def __post_init__(self) -> None:
        if not (self.time and self.observed and self.window):
            raise InputError(
                "A table needs --time, --observed and --window, "
                "as in: --time Date,Time --observed S1,S2 --reference CO --window day"
            )
        for names in (self.time, self.observed, self.reference):
            if isinstance(names, str):
                raise InputError(f"Give columns as a list, such as [{names!r}].")
            if repeated := [name for name, count in Counter(names).items() if count > 1]:
                raise InputError(f"The column {repeated[0]!r} is listed twice. List it once.")
        if both := [name for name in self.reference if name in self.observed]:
            raise InputError(f"{both[0]!r} is in both --observed and --reference, so the filter would just copy it.")
        if self.repeats not in REPEATS:
            raise InputError(f"--repeats cannot be {self.repeats!r}. {suggestion(self.repeats, REPEATS)}")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal cannot be {self.decimal!r}. Give '.' or ','.")

    @property
    def value_columns(self) -> list[str]:
        return [*self.observed, *self.reference]

    @property
    def columns(self) -> list[str]:
        return [*self.time, *self.value_columns]
