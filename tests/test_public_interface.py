"""What a release offered is still there. Later versions may only add to it.

`public_interface.json` is the record of the last release. Running this file prints the record of
whichever daskinterp it imports.
"""

import dataclasses
import inspect
import json
import re
import sys
import tempfile
from pathlib import Path
from typing import Literal, get_args, get_origin, get_type_hints
from unittest import mock

import pytest
import typer
import xarray as xr
from pydantic import BaseModel

import daskinterp as di
from daskinterp import plot, synthetic
from daskinterp.cli import app
from daskinterp.pipeline.config import Pipeline
from daskinterp.terms.base import Term

REQUIRED = {"required": True}


def parameters(owner, function):
    listed = [one for one in inspect.signature(function).parameters.values() if one.name != "self"]
    for position, one in enumerate(listed):
        facts = {"kind": one.kind.description}
        if one.kind in (one.POSITIONAL_ONLY, one.POSITIONAL_OR_KEYWORD):
            facts["position"] = position
        if one.default is not one.empty:
            facts["default"] = repr(one.default)
        elif one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD):
            facts |= REQUIRED
        if not one.name.startswith("_"):
            yield f"{owner} > {one.name}", facts


def python_object(name, value):
    yield name, {"is": "class" if inspect.isclass(value) else "function"}
    if inspect.isclass(value) and issubclass(value, BaseException):
        yield from ((f"{name} > inherits {base.__name__}", {}) for base in value.__mro__[1:-2])
        return
    yield from parameters(name, value)
    if inspect.isclass(value):
        fields = [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
        members = {one for one in (*dir(value), *fields) if not one.startswith("_")}
        for member in sorted(members & {"of", "spec"} if issubclass(value, Term) else members):
            if inspect.isfunction(method := getattr(value, member, None)):
                yield from python_object(f"{name}.{member}", method)
            else:
                yield f"{name}.{member}", {"is": "attribute"}


def python_names():
    made_up = [name for name, value in vars(synthetic).items() if inspect.getmodule(value) is synthetic]
    for module, names in ((di, di.__all__), (plot, plot.__all__), (synthetic, made_up)):
        for name in (name for name in names if not name.startswith("_")):
            yield from python_object(f"{module.__name__}.{name}", getattr(module, name))
    yield from python_object("Missing", get_type_hints(di.Model.missing.fget)["return"])


def command_line(name, command):
    yield name, {}
    arguments = [one for one in command.params if one.param_type_name == "argument"]
    for one in command.params:
        facts = REQUIRED if one.required else {"default": repr(one.default)}
        if one in arguments:
            yield f"{name} > {one.name}", {"position": arguments.index(one)} | facts
            continue
        for flag in (*one.opts, *one.secondary_opts):
            takes = "many" if one.multiple else "one"
            yield f"{name} > {flag}", ({"sets": flag in one.opts} if one.is_flag else {"takes": takes}) | facts
    for word, inner in getattr(command, "commands", {}).items():
        yield from command_line(f"{name} {word}", inner)


def file_keys(name, annotation):
    """The keys and literal values under one key. Sections that have a `kind` are told apart by it."""
    if get_origin(annotation) is Literal:
        yield from ((f"{name} = {value}", {}) for value in get_args(annotation))
    elif get_origin(annotation) is None and inspect.isclass(annotation) and issubclass(annotation, BaseModel):
        fields = annotation.model_fields
        kinds = get_args(fields["kind"].annotation) if "kind" in fields else ()
        for owner in [f"{name} ({kind})" for kind in kinds] or [name]:
            if owner != name:
                yield owner, {}
            for key, field in fields.items():
                default = field.get_default(call_default_factory=True)
                shown = getattr(default, "kind", "section") if isinstance(default, BaseModel) else repr(default)
                yield f"{owner} > {field.alias or key}", REQUIRED if field.is_required() else {"default": shown}
                if key != "kind":
                    yield from file_keys(f"{owner} > {field.alias or key}", field.annotation)
    else:
        for inner in get_args(annotation):
            yield from file_keys(name, inner)


def run_until(stage):
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "pipeline.yaml")
        file.write_text("{observed: y.zarr, reference: x.zarr, output: out}")
        di.run(file, until=stage)


def offered_values():
    """Values that no type lists, from the message that refuses another."""
    y = xr.DataArray([[0.0], [1.0]], dims=("alpha", "sample"))
    ingest = inspect.unwrap(next(one.callback for one in app.registered_commands if one.callback.__name__ == "ingest"))
    refusals = {
        "daskinterp.fit > method": lambda: di.fit(y, y, method="?"),
        "daskinterp.select_net > space": lambda: di.select_net(y, size=1, space="?"),
        "daskinterp.run > until": lambda: run_until("?"),
        "$ daskinterp ingest > --repeats": lambda: ingest("a.csv", "b", ["t"], ["y"], window="day", repeats="?"),
        "pipeline > filter > terms": lambda: di.fit(y, y, terms=[{"?": 1}]),
    }
    for name, call in refusals.items():
        uncut = mock.patch("daskinterp.errors.listing", lambda items, most: ", ".join(items))
        with uncut, pytest.raises(di.InputError, match="Choose from") as refusal:
            call()
        values = re.search(r"Choose from: (.*)\.", str(refusal.value))[1]
        yield from ((f"{name} = {value}", {}) for value in values.split(", "))


def interface():
    """Facts by name. "a > b" is the parameter, flag or key b of a, and "a = b" is a value that a takes."""
    commands = command_line("$ daskinterp", typer.main.get_command(app))
    return dict([*python_names(), *commands, ("pipeline", {}), *file_keys("pipeline", Pipeline), *offered_values()])


def breaks(released, now):
    found = [f"{name} is gone" for name in released if name not in now]
    for name, facts in now.items():
        before = released.get(name, {})
        if "required" in facts and "required" not in before and name.rpartition(" > ")[0] in released:
            found.append(f"{name} is now required")
        else:
            found += [f"{name} changed its {key}" for key in before.keys() - REQUIRED if facts.get(key) != before[key]]
    return sorted(found)


@pytest.fixture(scope="module")
def released():
    return json.loads(Path(__file__).with_name("public_interface.json").read_text(encoding="utf-8"))


def test_all_that_was_released_is_still_offered(released):
    assert breaks(released, interface()) == []


@pytest.mark.parametrize(
    ("changed", "expected"),
    [
        (lambda errors, *, alpha=None, title=None: None, []),
        (lambda errors=None, *, alpha=None: None, []),
        (lambda errors: None, ["alpha is gone"]),
        (lambda errors, *, alpha: None, ["alpha is now required"]),
        (lambda errors, *, alpha="time": None, ["alpha changed its default"]),
        (lambda errors, /, *, alpha=None: None, ["errors changed its kind"]),
        (lambda title, errors, *, alpha=None: None, ["errors changed its position", "title is now required"]),
    ],
)
def test_only_additions_to_a_function_pass(changed, expected, released, monkeypatch):
    monkeypatch.setattr(plot, "errors", changed)
    assert breaks(released, interface()) == [f"daskinterp.plot.errors > {one}" for one in expected]


def test_a_lost_name_command_or_key_is_noticed(released, monkeypatch):
    monkeypatch.setattr(di, "__all__", [name for name in di.__all__ if name != "analyse"])
    monkeypatch.delattr(di.Model, "solver")
    commands = [one for one in app.registered_commands if one.callback.__name__ != "plan"]
    monkeypatch.setattr(app, "registered_commands", commands)
    monkeypatch.delitem(Pipeline.model_fields, "export")
    lost = ["daskinterp.analyse", "daskinterp.Model.solver", "$ daskinterp plan > --json", "pipeline > export = csv"]
    assert {f"{name} is gone" for name in lost} <= set(breaks(released, interface()))


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(facts)}" for name, facts in interface().items())
    sys.stdout.write("{\n" + ",\n".join(lines) + "\n}\n")
