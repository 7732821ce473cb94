"""The pipeline file: its keys, their defaults and their checks."""

import os
import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PrivateAttr,
    TypeAdapter,
    ValidationError,
    ValidationInfo,
    WrapValidator,
    conlist,
    field_serializer,
    field_validator,
    model_validator,
)

from daskinterp.cluster.kinds import ClusterConfig, LocalConfig, load_cluster, parse_cluster
from daskinterp.errors import InputError, listing
from daskinterp.methods.registry import METHODS
from daskinterp.pipeline.table_keys import FILL_IN, TableKeys, unfilled
from daskinterp.readers.formats import TABLE_SUFFIXES
from daskinterp.settings.schema import (
    Count,
    Integer,
    Names,
    Number,
    PathText,
    Section,
    Text,
    as_list,
    distinct,
    resolve_path,
    validated,
)
from daskinterp.settings.yaml_file import read_mapping
from daskinterp.storage.locations import Location
from daskinterp.storage.redaction import redact

VERSION = 1

_FLAGS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}

Export = Literal["netcdf", "csv", "tiff", "ome-zarr", "mp4"]
NonNegative = Annotated[Number, Field(ge=0, allow_inf_nan=False)]


_PAIR: TypeAdapter[Any] = TypeAdapter(tuple[Number | None, Number | None])


def _bounds(given: Any) -> Any:
    try:
        if isinstance(given, dict):
            return {str(name): _PAIR.validate_python(pair) for name, pair in given.items()}
        return _PAIR.validate_python(given)
    except ValidationError:
        raise ValueError(
            "give the lowest and the highest value, as in [0, null], or such a pair for each component"
        ) from None


def _level(level: float) -> float:
    if not 0 < level < 1:
        raise ValueError("give a chance between 0 and 1, as in 0.9")
    return level


class Stored(Section):
    """A path or URL. Its credentials are in no repr and no dump."""

    path: PathText = Field(repr=False)
    storage_options: dict[str, Any] = Field(default_factory=dict, repr=False, exclude=True)

    @property
    def location(self) -> Location:
        return Location(self.path, self.storage_options)

    def __repr_args__(self) -> Any:
        return [("path", redact(self.path)), *super().__repr_args__()]

    @model_validator(mode="before")
    @classmethod
    def _from_path(cls, data: Any) -> Any:
        return data if isinstance(data, dict | Stored) else {"path": data}

    @field_validator("storage_options")
    @classmethod
    def _expand(cls, options: dict[str, Any]) -> dict[str, Any]:
        return _expand_option(options)

    @field_serializer("path")
    def _redact(self, path: str) -> str:
        return redact(path)


class InputConfig(Stored, TableKeys):
    """An input. `variable` is a name, or a tuple of names that become the components."""

    variable: str | tuple[str, ...] | None = None
    dims: Names | None = None
    grey: bool = False
    frames: Count | None = None

    @field_validator("variable", mode="before")
    @classmethod
    def _name_or_names(cls, value: Any) -> Any:
        names = [str(name) if type(name) is int else name for name in as_list(value)]
        if not names or not all(isinstance(name, str) and name for name in names):
            raise ValueError("give a name or a list of names")
        return distinct(tuple(names)) if isinstance(value, list | tuple) else names[0]

    @property
    def is_table(self) -> bool:
        return bool(self.table_keys) or self.location.name.lower().endswith(TABLE_SUFFIXES)

    @model_validator(mode="after")
    def _of_one_kind(self) -> Self:
        if self.is_table and not (self.time and self.columns):
            raise ValueError("a table needs `time` and `columns`. `daskinterp init` finds them for you")
        if self.is_table and (stray := self.model_fields_set - {"path", "storage_options", *TableKeys.model_fields}):
            raise ValueError(f"{listing(sorted(stray))} has no meaning for a table. Remove it")
        return self


class ReferenceConfig(InputConfig):
    """`at` says which of y's frames these are, counted from 0."""

    at: (
        Annotated[
            tuple[Annotated[Integer, Field(ge=0)], ...],
            Field(min_length=1),
            BeforeValidator(as_list),
            AfterValidator(distinct),
        ]
        | None
    ) = None


def _one_or_several(kind: type[InputConfig]) -> WrapValidator:
    """So that a fault is reported once, and not for each of the two forms."""
    several: TypeAdapter[Any] = TypeAdapter(conlist(kind, min_length=1))

    def validate(given: Any, _: Any, info: ValidationInfo) -> Any:
        if not isinstance(given, list):
            return kind.model_validate(given, context=info.context)
        found = several.validate_python(given, context=info.context)
        if not all(one.is_table for one in found):
            raise ValueError("only tables can be listed. For several arrays, give a pattern as the path")
        return tuple(found)

    return WrapValidator(validate)


class NetConfig(Section):
    """Which alphas are the nodes: chosen (size or epsilon), listed (nodes) or regular (every)."""

    size: Count | None = None
    epsilon: NonNegative | None = None
    space: Literal["alpha", "signal", "lipschitz"] = "alpha"
    lipschitz: Annotated[NonNegative, Field(gt=0)] | None = None
    nodes: Annotated[tuple[Any, ...], Field(min_length=1), BeforeValidator(as_list)] | None = None
    every: Count | None = None
    start: Annotated[Integer, Field(ge=0)] = 0

    @field_validator("nodes")
    @classmethod
    def _labels(cls, nodes: tuple[Any, ...]) -> tuple[Any, ...]:
        labels = tuple(tuple(node) if isinstance(node, list) else node for node in nodes)
        if not all(isinstance(part, str | int | float) for label in labels for part in as_list(label)):
            raise ValueError("give labels of alpha: numbers, dates or text")
        return distinct(labels)

    @model_validator(mode="after")
    def _one_rule(self) -> Self:
        chosen = {"space", "lipschitz"}
        companions = {"size": chosen, "epsilon": chosen, "nodes": set(), "every": {"start"}}
        rules = [rule for rule in companions if rule in self.model_fields_set]
        if len(rules) != 1:
            raise ValueError(f"give exactly one of size, epsilon, nodes and every (found: {listing(rules)})")
        if stray := self.model_fields_set - {rules[0]} - companions[rules[0]]:
            raise ValueError(f"{listing(sorted(stray))} has no meaning with {rules[0]}. Remove it")
        if self.lipschitz is not None and self.space != "lipschitz":
            raise ValueError("a lipschitz constant needs space: lipschitz")
        return self


class FilterConfig(Section):
    """The arguments of `fit`. None leaves the choice to it."""

    method: Literal[*METHODS] = "auto"  # type: ignore[valid-type]
    terms: Annotated[tuple[Any, ...], Field(min_length=1)] | None = None
    center: bool = True
    bandwidth: Annotated[Number, Field(ge=0)] | None = None
    ridge: NonNegative | None = None
    causal: bool = False
    forgetting: Annotated[Number, Field(gt=0, le=1)] | None = None
    bounds: Annotated[Any, AfterValidator(_bounds)] = None
    effort: Literal["best", "fast"] = "best"
    groups: Names | None = None


class EstimateConfig(Section):
    """How the estimate is stored."""

    dtype: Literal["float32", "float64", "uint8", "int8", "uint16", "int16", "uint32", "int32"] | None = None
    chunks: dict[Text, Count] = Field(default_factory=dict)

    @property
    def is_integer(self) -> bool:
        return "int" in (self.dtype or "")


class Pipeline(Section):
    """A checked pipeline file, with every path made absolute."""

    version: Count = VERSION
    observed: Annotated[InputConfig | tuple[InputConfig, ...], _one_or_several(InputConfig)]
    reference: Annotated[ReferenceConfig | tuple[ReferenceConfig, ...] | None, _one_or_several(ReferenceConfig)] = None
    model: Stored | None = None
    inputs: dict[Text, InputConfig] = Field(default_factory=dict)
    alpha: Names = ("alpha",)
    samples: Annotated[tuple[Text, ...], BeforeValidator(as_list), AfterValidator(distinct)] = ("sample",)
    step: Text | None = None
    window: Text | None = None
    net: NetConfig | None = None
    filter: FilterConfig = FilterConfig()
    estimate: EstimateConfig = EstimateConfig()
    interval: Annotated[Number, AfterValidator(_level)] | None = None
    export: Annotated[tuple[Export, ...], BeforeValidator(as_list), AfterValidator(distinct)] = ()
    cluster: ClusterConfig = LocalConfig()
    output: Stored

    _file: Path = PrivateAttr()

    @property
    def file(self) -> Path:
        """The absolute path of the pipeline file."""
        return self._file

    @field_validator("cluster", mode="before")
    @classmethod
    def _cluster(cls, value: Any, info: ValidationInfo) -> ClusterConfig:
        if not isinstance(value, str):
            return parse_cluster(value, info)
        path = resolve_path(value, info)
        if value.isalpha() and not os.path.exists(path):
            raise ValueError(f"there is no file {path}. For a kind of cluster, write {{kind: {value}}}")
        return load_cluster(path)

    @model_validator(mode="after")
    def _separate_roles(self) -> Self:
        if shared := set(self.alpha) & set(self.samples):
            raise ValueError(f"{listing(sorted(shared))} is in both alpha and samples. Keep it in one")
        if not (self.samples or self.filter.groups):
            raise ValueError("samples: give at least one, unless filter has groups")
        return self

    @model_validator(mode="after")
    def _fitted_or_saved(self) -> Self:
        if self.model is None and self.reference is None:
            raise ValueError("reference: this key is required, unless `model` names a saved model to apply")
        if self.model and (stray := self.model_fields_set & {"reference", "net", "filter", "alpha", "samples"}):
            raise ValueError(
                f"a saved model is applied as it is, with no fit. Remove {listing(sorted(stray))}, or `model`"
            )
        return self

    @model_validator(mode="after")
    def _tables_alike(self) -> Self:
        observed, reference = self.side("observed"), self.side("reference")
        if reference and observed[0].is_table != reference[0].is_table:
            raise ValueError(
                "observed and reference must both be tables, or neither. `daskinterp ingest` makes a store of one"
            )
        if not observed[0].is_table and (stray := self.model_fields_set & {"step", "window"}):
            raise ValueError(f"{listing(sorted(stray))} is for tables, and observed is none. Remove it")
        if any(one.periods for one in observed) or len({repr(one.periods) for one in reference if one.periods}) > 1:
            raise ValueError("give `periods` once, in reference")
        if any(one.is_table for one in self.inputs.values()):
            raise ValueError(
                "inputs cannot be tables. List the table in observed, or make a store with `daskinterp ingest`"
            )
        for side in (observed, reference):
            names = [name for one in side for name in one.columns or ()]
            if twice := [name for name in names if names.count(name) > 1]:
                raise ValueError(
                    f"two tables have a column {twice[0]!r}. Rename one, as in columns: {{new name: {twice[0]}}}"
                )
        return self

    def side(self, role: str) -> tuple[InputConfig, ...]:
        """The one input or the tables of "observed" or "reference"."""
        return tuple(filter(None, as_list(getattr(self, role))))

    @property
    def stored(self) -> list[Stored]:
        """All that a run reads."""
        return [*self.side("observed"), *self.side("reference"), *self.inputs.values(), *filter(None, [self.model])]


def load_pipeline(path: str | os.PathLike[str]) -> Pipeline:
    """Read and check a pipeline file. Any fault raises InputError."""
    location = Location(path)
    if not location.is_local:
        raise InputError(f"The pipeline file must be a local file, and {location} is a URL. Download it.")
    file = Path(location.path)
    data = read_mapping(file)
    # First, since a newer file may well have keys that are unknown here.
    if isinstance(version := data.get("version"), int | float) and version > VERSION:
        raise InputError(f"{file} has version {version}, and this daskinterp reads {VERSION}. Upgrade it.")
    if keys := unfilled(data):
        raise InputError(
            f"{file} still has {FILL_IN} for {listing(keys, 16)}. The comment beside each says what to write there."
        )
    pipeline = validated(Pipeline.model_validate, data, file)
    pipeline._file = file
    return pipeline


def _expand_option(value: Any) -> Any:
    if isinstance(value, dict):
        if any(":" in str(key) and item is None for key, item in value.items()):
            raise ValueError("put a space after each key's colon")
        return {key: _expand_option(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_expand_option(item) for item in value]
    if isinstance(value, str):
        text = re.sub(r"\$\{(\w+)\}", _environment_variable, value)
        return _FLAGS.get(text.lower(), text)  # the text "no" would count as true
    return value


def _environment_variable(match: re.Match[str]) -> str:
    if match[1] not in os.environ:
        raise ValueError(f"the environment variable {match[1]} is not set. Export it")
    return os.environ[match[1]]
