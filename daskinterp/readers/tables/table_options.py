"""What the user says about a table."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from daskinterp.errors import InputError, suggestion

REPEATS = ("error", "first", "last", "mean")
STAMPS = ("start", "middle", "end")
#: For `device`, in place of a column: the name of each file's folder, or its own name less any date.
BY_FOLDER, BY_FILE = "(folder)", "(file)"


@dataclass(frozen=True, kw_only=True)
class Reading:
    """How the rows are read. What is None is worked out from the file."""

    time: Sequence[str] = ()
    device: str | None = None
    names: str | None = None  # of a long table: the column that says what each row holds
    values: str | None = None
    where: Mapping[str, Sequence[str]] = field(default_factory=dict)
    sheet: str | None = None
    zone: str | None = None
    stamps: str | None = None
    shift: str | None = None
    missing: Sequence[str] = ()
    repeats: str = "error"
    coverage: float | None = None
    day_first: bool | None = None
    year_first: bool = False
    time_format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None

    def __post_init__(self) -> None:
        for option, given, known in (("repeats", self.repeats, REPEATS), ("stamps", self.stamps or "start", STAMPS)):
            if given not in known:
                raise InputError(f"--{option} cannot be {given!r}. {suggestion(given, known)}")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal cannot be {self.decimal!r}. Give '.' or ','.")
        if (self.names is None) != (self.values is None):
            raise InputError("A long table needs both --names and --values: the column of quantities, and of readings.")
        if self.coverage is not None and not 0 <= self.coverage <= 1:
            raise InputError(f"--coverage is a share from 0 to 1, such as 0.75, and not {self.coverage!r}.")

    def of_columns(self, columns: Sequence[str]) -> "TableForm":
        own: dict[str, Any] = {one.name: getattr(self, one.name) for one in fields(Reading)}
        return TableForm(**own, columns=columns)


@dataclass(frozen=True, kw_only=True)
class TableForm(Reading):
    """All that a reader needs to know. In a long table, `columns` are values of the column `names`."""

    columns: Sequence[str] = ()

    @property
    def value_columns(self) -> list[str]:
        return [self.values] if self.values else list(self.columns)

    @property
    def label_columns(self) -> list[str]:
        """Those that say whose a row is."""
        device = None if self.device in (BY_FOLDER, BY_FILE) else self.device
        return list(dict.fromkeys(filter(None, [device, self.names, *self.where])))

    @property
    def wanted(self) -> list[str]:
        return [*self.time, *self.value_columns, *self.label_columns]


@dataclass(frozen=True, kw_only=True)
class Framing:
    """How the steps are cut into windows."""

    window: str | None = None
    step: str | None = None
    start: str | None = None
    end: str | None = None
    whole_windows: bool = False


@dataclass(frozen=True, kw_only=True)
class TableOptions(Reading, Framing):
    """The options of `daskinterp ingest` for a table."""

    observed: Sequence[str] = ()
    reference: Sequence[str] = ()
    periods: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self.time and self.observed):
            raise InputError(
                "A table needs --time and --observed, as in: --time Date,Time --observed S1,S2 --reference CO"
            )
        for names in (self.time, self.observed, self.reference):
            if isinstance(names, str):
                raise InputError(f"Give columns as a list, such as [{names!r}].")
            if repeated := [name for name, count in Counter(names).items() if count > 1]:
                raise InputError(f"The column {repeated[0]!r} is listed twice. List it once.")
        if both := [name for name in self.reference if name in self.observed]:
            raise InputError(f"{both[0]!r} is in both --observed and --reference, so the filter would just copy it.")
