"""What the sections of pipeline and cluster files share: field types, and errors that a person can act on."""

import os
import re
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from daskinterp.errors import InputError, listing, suggestion
from daskinterp.settings.yaml_file import printable_key
from daskinterp.storage.locations import Location
from daskinterp.storage.redaction import redact

T = TypeVar("T")

_REWORDED = {
    "missing": "this key is required",
    "model_type": "give keys and values here, as in {key: value}",
    "dict_type": "give keys and values here, as in {key: value}",
    "tuple_type": "give a list here, as in [a, b]",
    "string_type": "give text here; put it in quotes if it looks like something else",
    "float_parsing": "give a number here, as in 0.5 or 1e-3",
    "too_short": "give at least one",
    "string_too_short": "this is empty",
}


class Section(BaseModel):
    """A frozen mapping of known keys. A key with no value counts as absent."""

    model_config = ConfigDict(frozen=True, extra="forbid", hide_input_in_errors=True)

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        for key in data:
            if key not in cls.model_fields:
                raise ValueError(f"unknown key {printable_key(key)!r}. {_key_advice(key, cls)}")
        return {key: value for key, value in data.items() if value is not None}


def validated(parse: Callable[..., T], data: Any, file: Path | None = None) -> T:
    """Run a pydantic validator on a file's data. Its faults become one InputError that quotes no value."""
    try:
        return parse(data, context={"file": file})
    except ValidationError as error:
        faults = [_describe(fault) for fault in error.errors(include_url=False, include_input=False)]
    source = f"{file}: " if file else ""
    raise InputError(source + redact("\n  ".join(faults[:8])))


def resolve_path(text: str, info: ValidationInfo) -> str:
    """A URL as it is, and a path made absolute from the folder of the file that names it."""
    if re.search(r"[\x00-\x1f\x85\u2028\u2029]", text):
        raise ValueError("this path has a control character. Put backslashes in single quotes, or use /")
    if "${" in text:
        raise ValueError("variables are expanded in storage_options only. Write the path out")
    if text.startswith("file://") or not Location(text).is_local:
        return Location(text).url
    file = (info.context or {}).get("file")
    folder = file.parent if file else Path.cwd()
    if os.name != "nt" and not os.path.lexists(folder / text):
        if re.match(r"[A-Za-z]:[\\/]|\\\\", text):
            raise ValueError("this is a Windows drive or share. Give the path that this machine uses")
        text = text.replace("\\", "/")
    return os.path.abspath(folder / os.path.expanduser(text))


def as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def distinct(items: tuple[T, ...]) -> tuple[T, ...]:
    if repeated := [item for item, count in Counter(items).items() if count > 1]:
        raise ValueError(f"{listing(repeated)} is given twice")
    return items


def _whole_number_as_text(value: Any) -> Any:
    return str(value) if type(value) is int else value


def _not_a_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("give a number here, not true or false")
    return value


def _key_advice(key: object, section: type[Section]) -> str:
    if isinstance(key, str) and ":" in key:
        return "Put a space after the colon."
    if str(key)[:1].isdigit():
        return "If it is part of a number, write that with a decimal point and no commas."
    return suggestion(key, section.model_fields)


def _describe(fault: Any) -> str:
    place = "".join(f"[{part}]" if isinstance(part, int) else f".{printable_key(part)}" for part in fault["loc"])
    message = _REWORDED.get(fault["type"], fault["msg"])
    message = re.sub("^Input should", "this should", message.removeprefix("Value error, "))
    return (f"{place[1:]}: " if place else "") + message + ("" if message.endswith((".", "?")) else ".")


Text = Annotated[str, Field(min_length=1), BeforeValidator(_whole_number_as_text)]
Names = Annotated[tuple[Text, ...], Field(min_length=1), BeforeValidator(as_list), AfterValidator(distinct)]
PathText = Annotated[Text, AfterValidator(resolve_path)]
Integer = Annotated[int, BeforeValidator(_not_a_flag)]
Count = Annotated[Integer, Field(ge=1)]
Number = Annotated[float, BeforeValidator(_not_a_flag)]
