"""The keys with which a pipeline names a table."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, TypeAdapter, ValidationError

from daskinterp.settings.schema import Names, Number, Section, Text, as_list

#: What `init` writes where it could not tell.
FILL_IN = "FILL_IN"


def _as_text(value: Any) -> Any:
    return str(value) if type(value) in (int, float) else value


Label = Annotated[str, BeforeValidator(_as_text)]
Labels = Annotated[tuple[Label, ...], BeforeValidator(as_list)]
_Spans = Annotated[tuple[tuple[Label, Label], ...], Field(min_length=1)]
_COLUMNS: TypeAdapter[Any] = TypeAdapter(Annotated[dict[Text, Text], Field(min_length=1)])
_NAMES: TypeAdapter[Any] = TypeAdapter(Names)
_SPANS: TypeAdapter[Any] = TypeAdapter(_Spans)


def _columns(given: Any) -> dict[str, str]:
    """By the name that each gets."""
    if isinstance(given, dict):
        return _COLUMNS.validate_python(given)
    return {name: name for name in _NAMES.validate_python(given)}


def _periods(given: Any) -> Any:
    def spans(value: Any) -> Any:
        one_pair = isinstance(value, list) and len(value) == 2 and not isinstance(value[0], list)
        return _SPANS.validate_python([value] if one_pair else value)

    try:
        return {str(name): spans(one) for name, one in given.items()} if isinstance(given, dict) else spans(given)
    except ValidationError:
        raise ValueError(
            "give starts and ends, as in [[2025-03-01, 2025-03-14]], or such a list for each device"
        ) from None


class TableKeys(Section):
    """They mean what the options of `ingest` do."""

    time: Names | None = None
    columns: Annotated[Any, AfterValidator(_columns)] = None
    device: Text | None = None
    names: Text | None = None
    values: Text | None = None
    where: dict[Text, Labels] | None = None
    sheet: Text | None = None
    zone: Label | None = None
    stamps: Literal["start", "middle", "end"] | None = None
    shift: Label | None = None
    missing: Labels | None = None
    repeats: Literal["error", "first", "last", "mean"] | None = None
    coverage: Annotated[Number, Field(ge=0, le=1)] | None = None
    day_first: bool | None = None
    year_first: bool | None = None
    time_format: Text | None = None
    encoding: Text | None = None
    delimiter: Text | None = None
    decimal: Literal[".", ","] | None = None
    periods: Annotated[Any, AfterValidator(_periods)] = None

    @property
    def table_keys(self) -> dict[str, Any]:
        """Those that were given."""
        return {key: value for key in TableKeys.model_fields if (value := getattr(self, key)) is not None}


def unfilled(data: Any, place: str = "") -> list[str]:
    """The keys whose value is still the mark that `init` left."""
    if isinstance(data, dict):
        return [key for name, value in data.items() for key in unfilled(value, f"{place}.{name}".lstrip("."))]
    if isinstance(data, list):
        return [key for at, value in enumerate(data) for key in unfilled(value, f"{place}[{at}]")]
    return [place] * (data == FILL_IN)
