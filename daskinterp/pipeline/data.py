"""A pipeline's inputs and settings, opened and checked. Only metadata and coordinates are read."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from daskinterp.arrays import Array, Rows
from daskinterp.errors import InputError, caught_warnings, warn
from daskinterp.fingerprints import combine, label_hashes
from daskinterp.fitting.matching import Matched, match
from daskinterp.methods.method import Method
from daskinterp.methods.options import Options
from daskinterp.methods.registry import method_for
from daskinterp.model.arriving import meanings_at_fit
from daskinterp.model.model_store import read_parts
from daskinterp.model.parts import Parts
from daskinterp.pipeline.config import InputConfig, Pipeline
from daskinterp.pipeline.named_input import NamedInput
from daskinterp.pipeline.pairing import paired, with_roles
from daskinterp.pipeline.resume.output import Output
from daskinterp.pipeline.table_inputs import TableInputs
from daskinterp.readers.calibration import FRAME, Calibration
from daskinterp.readers.frames.frame_cache import FrameCache
from daskinterp.signals.conforming import check_names, meanings_of, on_alphas, on_samples, other_names
from daskinterp.signals.signal_set import SignalSet
from daskinterp.storage.locations import Location
from daskinterp.terms.carried import Carried
from daskinterp.terms.external import Function, Precomputed
from daskinterp.terms.specs import term_from_spec, terms_of_kind


@dataclass(frozen=True)
class Data:
    """Pictures that are not ingested yet have their layout here, and no values."""

    given: Pipeline
    allow_import: bool = False
    opened: dict[str, NamedInput] | None = None
    ingested: TableInputs | None = None
    _own_alphas: dict[str, tuple[str, ...]] = field(default_factory=dict, init=False)
    _notices: list[str] = field(default_factory=list, init=False)

    @cached_property
    def pipeline(self) -> Pipeline:
        """With the `alpha` and `samples` that follow from pictures."""
        if self.saved:
            layout = self.saved.layout
            return self.given.model_copy(update={"alpha": layout.alpha, "samples": layout.samples})
        if self.tables:
            return self.given.model_copy(update=self.tables.roles)
        if (observed := self.sources["observed"]).is_pictures:
            return with_roles(self.given, observed)
        if self.sources["reference"].cache and "alpha" not in self.given.model_fields_set:
            return with_roles(self.given, observed) if FRAME in observed.open().dims else self.given
        return self.given

    @cached_property
    def sources(self) -> dict[str, NamedInput]:
        configs = {role: side[0] for role in ("observed", "reference") if (side := self.given.side(role))}
        if self.tables:
            store = self.tables.store
            stored = InputConfig.model_construct(path=store.url, storage_options=store.storage_options)
            configs = {
                role: stored.model_copy(update={"variable": name}) for role, name in zip(configs, "yx", strict=False)
            }
        configs |= {f"inputs.{name}": config for name, config in self.given.inputs.items()}
        return self.opened or {role: NamedInput(role, config, self.given) for role, config in configs.items()}

    @cached_property
    def tables(self) -> TableInputs | None:
        """If the pipeline names any. Nothing can be opened until they are ingested."""
        if self.ingested or not self.given.side("observed")[0].is_table:
            return self.ingested
        return TableInputs(self.given, Output(self.given.output.location).work)

    @property
    def is_ingested(self) -> bool:
        return all(one.is_current for one in filter(None, [*self.caches, self.tables]))

    @cached_property
    def saved(self) -> Parts | None:
        """The model that the pipeline names, if it fits none."""
        return read_parts(self.given.model.location, None, self.allow_import) if self.given.model else None

    @property
    def caches(self) -> list[FrameCache]:
        """Those of the inputs that take an ingest."""
        return [source.cache for source in self.sources.values() if source.cache and source.exists]

    @property
    def notices(self) -> list[str]:
        """The warnings of reading and matching the inputs."""
        return [*(self.tables.notices if self.tables else ()), *self._notices]

    def save_identities(self) -> None:
        """With the output claimed, and before anything is computed."""
        own = [one.identity for one in self.sources.values() if not self.tables or one.location != self.tables.store]
        for identity in (*own, *(self.tables.identities.values() if self.tables else ())):
            identity.save()

    def reopened(self) -> "Data":
        """After an ingest. The files are not looked at again, so a folder may go on growing."""
        return Data(self.given, self.allow_import, None if self.tables else self.sources, self.tables)

    @cached_property
    def y(self) -> SignalSet:
        return self._open("observed")

    @cached_property
    def x(self) -> SignalSet:
        return self._open("reference", getattr(self.sources["reference"].config, "at", None))

    @cached_property
    def arrays(self) -> dict[str, xr.DataArray]:
        return {name: signals.array for name, signals in self._precomputed.items()}

    @property
    def locations(self) -> list[Location]:
        return [one.location for one in (*self.sources.values(), self.given.model) if one]

    @cached_property
    def calibration(self) -> Calibration:
        """The estimate's: it has y's axes and x's values."""
        if self.saved:
            y = self.sources["observed"].calibration
            return replace(
                y, rgb=y.rgb and len(self.saved.layout.components["x"]) == len(self.saved.layout.components["y"])
            )
        y, x = self.sources["observed"].calibration, self.sources["reference"].calibration
        return replace(y, rgb=x.rgb, eight_bit=x.eight_bit or self.x.array.dtype == np.uint8)

    @property
    def precision(self) -> str | None:
        """The floating-point type in which the estimate is computed; None for that of the inputs."""
        asked = self.pipeline.estimate
        if asked.is_integer:
            return np.result_type(np.float32, asked.dtype).name
        if asked.dtype is None and self.sources["observed"].is_pictures:
            return "float32" if np.result_type(np.float32, *self.dtypes) == np.float32 else None
        return asked.dtype

    @property
    def dtypes(self) -> list[np.dtype]:
        """Of the inputs. A saved model does not say what its references were, unless they were complex."""
        own = [array.dtype for array in (self.y.array, *self.arrays.values())]
        return own + (
            [self.saved.layout.dtype] * (self.saved.layout.dtype.kind == "c") if self.saved else [self.x.array.dtype]
        )

    @property
    def outputs(self) -> Mapping[str, int]:
        """The components of the estimate."""
        return self.saved.layout.components["x"].sizes if self.saved else self.x.sizes(self.x.component_dims)

    @property
    def names(self) -> dict[str, Any]:
        """The groups count as samples."""
        return {"alpha": self.pipeline.alpha, "samples": self.y.sample_dims}

    @cached_property
    def method(self) -> Method:
        settings = {key: value for key, value in self.pipeline.filter if key != "groups"}
        try:
            if settings["terms"] is not None:
                settings["terms"] = [term_from_spec(spec, None, self.allow_import) for spec in settings["terms"]]
            return method_for(Options(**settings))
        except InputError as error:
            raise InputError(f"{self.pipeline.file}, filter: {error}") from None

    @cached_property
    def referenced(self) -> Rows:
        """The rows of x, less those that ingest marked as having no reference."""
        if not self._marks.any():
            raise InputError(
                f"{self.sources['reference'].config.location} holds no reference value. Check its columns."
            )
        return np.flatnonzero(self._marks)

    @property
    def has_references(self) -> bool:
        """Before the first measurement, the reference's path need not exist."""
        return self.sources["reference"].exists and bool(self._marks.any())

    def matched(self, nodes: Rows) -> Matched:
        """`nodes` are rows of x."""
        return match(self.y, self.x, self.x.public(nodes), self.method, self.arrays)

    @cached_property
    def signatures(self) -> dict[str, Array]:
        """For each input of the terms, a number for each signal that changes with its files and its alpha."""
        found = {"y": self._signatures("observed", self.y)}
        if not self.saved:
            found["x"] = self._signatures("reference", self.x)
        for name, signals in self._precomputed.items():
            found[Precomputed(name).name] = self._signatures(f"inputs.{name}", signals)
        # A function may read any signal.
        for function in terms_of_kind(
            self.saved.filter.terms if self.saved else self.method.options.terms or (), Function
        ):
            found[function.name] = np.full(len(self.y), found["y"].sum())
        return found

    @property
    def signatures_at_fit(self) -> dict[str, Array]:
        """Until the model holds them, carried signals come from the inputs."""
        return self.signatures | {Carried(signal).at_nodes.name: self.signatures[signal] for signal in "xy"}

    @cached_property
    def _marks(self) -> Array:
        marks = self.x.array.coords.get("has_reference")
        return np.ones(len(self.x), bool) if marks is None or marks.dims != self.x.alpha_dims else marks.values

    @cached_property
    def _precomputed(self) -> dict[str, SignalSet]:
        return {name: self._open(f"inputs.{name}") for name in self.pipeline.inputs}

    def _open(self, role: str, at: tuple[int, ...] | None = None) -> SignalSet:
        source, alpha, layout = self.sources[role], self.pipeline.alpha, self.saved and self.saved.layout
        fitted = meanings_at_fit(layout) if layout else {}
        meanings = fitted if role == "observed" else meanings_of(self.y)
        self._own_alphas[role] = source.own_names(alpha, meanings)
        array = source.open(self._own_alphas[role])
        array = array.rename(names) if (names := other_names(array, meanings)) else array
        if role != "observed" and (source.is_pictures or at is not None):
            array = paired(array, source, self.y, at)
        if role == "reference":
            check_names(array, self.y.sample_dims, self.y.role)
        groups = layout.group_dims if layout else self.pipeline.filter.groups
        if self.tables and layout and (absent := [dim for dim in layout.group_dims if dim not in array.dims]):
            raise InputError(
                f"The model has a filter for each {absent[0]}, and these tables do not say which they are. Give "
                "observed the key `device`: a column, (folder) or (file)."
            )
        signals = SignalSet.wrap(array, str(source), alpha, self.pipeline.samples, groups)
        if role == "observed":
            return signals
        with caught_warnings() as notices:
            if role == "reference":
                signals = on_samples(signals, self.y)
            signals = on_alphas(signals, self.y, quiet=role != "reference")
        for text in notices:
            self._notices.append(text)
            warn(text)
        return signals

    def _signatures(self, role: str, signals: SignalSet) -> Array:
        source, (whole, rows) = self.sources[role], signals.origin or (signals, slice(None))
        stored = source.signatures(self._own_alphas[role])
        if source.is_pictures and (whole.alpha_dims != whole.array.dims[:1] or 1 in (len(whole), len(stored))):
            stored = np.full(len(whole), stored.sum())  # the store's first dimension is not alpha
        if len(stored) != len(whole):
            raise InputError(f"{source.location} changed while it was being opened. Run again.")
        return combine([stored[rows], *label_hashes(signals.labels())])
