"""Reads a YAML file as people save it, within limits, and never quotes its content in an error."""

import codecs
import re
from pathlib import Path
from typing import Any, ClassVar, NoReturn

import yaml

from daskinterp.errors import InputError
from daskinterp.storage.redaction import redact

MAX_BYTES = 256 * 1024
MAX_DEPTH = 32
MAX_VALUES = 50_000  # with every alias written out

_TAG = "tag:yaml.org,2002:"
# YAML 1.1 would read the gas NO as false, 12:00:00 as 43200, 010 as 8 and 1e-3 as text.
_PLAIN_TYPES = {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?(0|[1-9][0-9]{0,99})",
    "float": r"[-+]?(([0-9]+\.[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|[0-9]+[eE][-+]?[0-9]+|\.(inf|Inf|INF))",
    "merge": r"<<",
}
_CURLY_QUOTES = ("\u201c", "\u201d", "\u201e", "\u2018", "\u2019")


def read_mapping(path: Path) -> dict[str, Any]:
    """The file's keys and values, as plain data. Dates and times stay text."""
    text = _decode(path)
    try:
        data = yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        raise InputError(f"{path}, {_explain(error, text)}") from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise InputError(f"{path}, line {line}: this is not text. Save the file as UTF-8 YAML.") from None
    if not isinstance(data, dict):
        found = "is empty" if data is None else "does not hold keys"
        raise InputError(f"{path} {found}. Write one 'key: value' a line, with a space after the colon.")
    return data


def printable_key(key: object) -> str:
    """A key for a message. When a space is missing, its value, perhaps a secret, is part of it."""
    return re.sub(r"([:=]).+", r"\1...", str(key), flags=re.DOTALL)[:60]


class _Loader(yaml.SafeLoader):
    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {  # type: ignore[misc]
        None: [(_TAG + name, re.compile(rf"({pattern})\Z")) for name, pattern in _PLAIN_TYPES.items()]
    }

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self._depth = self._deepest = self._values = 0
        self._extents: dict[yaml.Node, tuple[int, int]] = {}  # of each finished node: values, levels

    def fetch_flow_collection_start(self, token_class: Any) -> None:
        # The scanner reads far ahead of compose_node, in time that grows with the square of the depth.
        if self.flow_level > MAX_DEPTH:
            _refuse(f"this is nested more than {MAX_DEPTH} deep", self.get_mark())
        super().fetch_flow_collection_start(token_class)

    def compose_node(self, parent: Any, index: Any) -> Any:
        event = self.peek_event()
        if isinstance(event, yaml.AliasEvent):
            node = self.anchors.get(event.anchor)
            if node not in self._extents:
                _refuse("no finished &anchor matches this *alias. Put text with a * in quotes", event.start_mark)
            self._count(*self._extents[node], event.start_mark)
            return super().compose_node(parent, index)
        if event.tag not in (None, _TAG + "str"):
            _refuse("YAML tags are not read. Put text that starts with ! in quotes", event.start_mark)
        values, deepest = self._values, self._deepest
        self._deepest = 0
        self._count(1, 1, event.start_mark)
        self._depth += 1
        node = super().compose_node(parent, index)
        self._depth -= 1
        assert node is not None
        self._extents[node] = (self._values - values, self._deepest - self._depth)
        self._deepest = max(deepest, self._deepest)
        if isinstance(node, yaml.MappingNode):
            _check_keys(node)
        elif isinstance(node, yaml.ScalarNode):
            _check_text(node)
        return node

    def _count(self, values: int, levels: int, mark: Any) -> None:
        self._values += values
        self._deepest = max(self._deepest, self._depth + levels)
        if self._deepest > MAX_DEPTH:
            _refuse(f"this is nested more than {MAX_DEPTH} deep", mark)
        if self._values > MAX_VALUES:
            _refuse(f"the file holds more than {MAX_VALUES:,} values, with its aliases written out", mark)


def _check_keys(mapping: yaml.MappingNode) -> None:
    lines: dict[str, int] = {}
    for key, _ in mapping.value:
        if not isinstance(key, yaml.ScalarNode):
            _refuse("a key must be a name. Put text with { or [ in quotes", key.start_mark)
        if key.value in lines:
            name = printable_key(key.value)
            _refuse(f"the key {name!r} is already on line {lines[key.value]}. Keep one", key.start_mark)
        lines[key.value] = key.start_mark.line + 1


def _check_text(node: yaml.ScalarNode) -> None:
    if "\ufffd" in node.value:
        _refuse("a character here is in an unknown code page. Save the file as UTF-8", node.start_mark)
    if node.style is None and node.value.startswith(_CURLY_QUOTES):
        _refuse("these are typographic quotes. Use straight ones", node.start_mark)


def _refuse(problem: str, mark: Any) -> NoReturn:
    raise _Refusal(problem=problem, problem_mark=mark)


class _Refusal(yaml.MarkedYAMLError):
    """A fault whose wording is ours, and so safe to show."""


def _decode(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {redact(str(path))}: {error.strerror}. Name a YAML file.") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"{path} is over the limit of {MAX_BYTES // 1024} KiB. Is it the right file?")
    # A byte of a legacy code page is harmless in a comment; _check_text refuses it in a value.
    text = data.decode(_encoding(data), errors="replace").lstrip("\ufeff").rstrip("\x1a")
    text = re.sub(r"\r+\n|\r", "\n", text)
    # Text pasted from a web page has no-break spaces where YAML needs plain ones.
    text = re.sub(r"(?m)(^|[:,-])[ \xa0]+", lambda match: match[0].replace("\xa0", " "), text)
    return "\n".join(line.rstrip(" \t\xa0") for line in text.split("\n"))


def _encoding(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    return {0: "utf-16-be", 1: "utf-16-le"}.get(data.find(b"\0", 0, 2), "utf-8")


def _explain(error: yaml.MarkedYAMLError, text: str) -> str:
    mark, problem = error.problem_mark or error.context_mark, error.problem or ""
    assert mark is not None
    where = f"line {mark.line + 1}"
    if isinstance(error, _Refusal):
        return f"{where}: {problem}."
    if text[mark.index : mark.index + 1] == "\t":
        return f"{where}: YAML does not allow a tab here. Use spaces."
    if text.startswith("```", mark.index):
        return f"{where}: ``` is Markdown, not YAML. Remove those lines."
    if re.search("alias|anchor|tag", error.context or ""):
        return f"{where}: put text that starts with *, & or ! in quotes."
    if "escape" in problem:
        return f"{where}: in double quotes a backslash is an escape. Use single quotes, or / in a path."
    if "another document" in problem:
        return f"{where}: a second document starts here. Keep one to a file."
    if "flow" in (error.context or "") and "$" in text[max(mark.index - 1, 0) : mark.index]:
        return f"{where}: inside {{ }} or [ ], put a ${{VARIABLE}} in quotes."
    problem = re.sub(r""" ?(['"])(?!<)[^'" ]{2,}\1""", "", problem)
    opened = error.context_mark
    since = f" in what starts on line {opened.line + 1}" if opened and opened.line != mark.line else ""
    return f"{where}: this is not valid YAML ({problem}). Check the indentation, quotes and brackets{since}."
