"""The lines of a pipeline file, with a comment on each guess."""

import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import yaml

from daskinterp.pipeline.table_keys import FILL_IN
from daskinterp.storage.locations import Location

#: Puts a question to the user. It gives the answer, or None if there is nobody to ask.
Ask: TypeAlias = Callable[[str], str | None]


class Entry(NamedTuple):
    """A value is plain data, a `Block` of entries, or a list of those. One that is `off` is written as a comment."""

    key: str
    value: Any
    comment: str = ""
    off: bool = False


class Block(tuple[Entry, ...]):
    pass


def asked(ask: Ask, key: str, question: str, read: Callable[[str], Any] = str) -> Entry:
    answer = (ask(question) or "").strip()
    return Entry(key, read(answer)) if answer else Entry(key, FILL_IN, question)


def as_names(answer: str) -> list[str]:
    return [name.strip() for name in answer.split(",")]


def path_entry(location: Location, folder: Path) -> Entry:
    """Relative to the pipeline's folder, where that is the shorter."""
    if not location.is_local:
        return Entry("path", str(location))
    return Entry("path", min(os.path.relpath(location.path, folder), location.path, key=len).replace(os.sep, "/"))


def lines_of(entries: Sequence[Entry]) -> list[str]:
    lines = []
    for key, value, comment, off in entries:
        # A column's name may hold a line break, after which the rest would be read as keys.
        remark = f"  # {' '.join(comment.split())}" * bool(comment)
        if isinstance(value, Block):
            lines += [f"{key}:{remark}", *(f"  {line}" for line in lines_of(value))]
        elif isinstance(value, list) and value and isinstance(value[0], Block):
            items = (f"  {'  ' if at else '- '}{line}" for one in value for at, line in enumerate(lines_of(one)))
            lines += [f"{key}:{remark}", *items]
        else:
            lines.append(f"{'# ' * off}{key}: {_flow(value)}{remark}")
    return lines


class _Dumper(yaml.SafeDumper):
    pass


def _text(dumper: yaml.SafeDumper, text: str) -> yaml.Node:
    """Quoted, unless it surely reads back as itself."""
    is_word = text[:1].isalpha() and text.isprintable()
    return dumper.represent_scalar(
        "tag:yaml.org,2002:str", text, None if is_word else "'" if text.isprintable() else '"'
    )


_Dumper.add_representer(str, _text)


def _flow(value: Any) -> str:
    return yaml.dump(
        [value], Dumper=_Dumper, default_flow_style=True, allow_unicode=True, sort_keys=False, width=math.inf
    ).strip()[1:-1]
