"""A pipeline's inputs and settings, opened and checked. Only metadata and coordinates are read."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from daskinterp.arrays import Array, Rows
from daskinterp.errors import InputError
from daskinterp.fingerprints import combine, label_hashes
from daskinterp.fitting.matching import Matched, match
from daskinterp.methods.method import Method
from daskinterp.methods.options import Options
from daskinterp.methods.registry import method_for
from daskinterp.pipeline.config import InputConfig, Pipeline
from daskinterp.readers.arrays.opening import open_signals
from daskinterp.readers.arrays.signatures import signal_signatures
from daskinterp.signals.signal_set import SignalSet
from daskinterp.storage.locations import Location
from daskinterp.terms.carried import Carried
from daskinterp.terms.external import Function, Precomputed
from daskinterp.terms.specs import term_from_spec, terms_of_kind


@dataclass(frozen=True)
class Data:
    pipeline: Pipeline
    allow_import: bool = False

    @cached_property
    def y(self) -> SignalSet:
        return self._open(self.pipeline.observed, "observed")

    @cached_property
    def x(self) -> SignalSet:
        return self._open(self.pipeline.reference, "reference")

    @cached_property
    def arrays(self) -> dict[str, xr.DataArray]:
        return {name: signals.array for name, signals in self._precomputed.items()}

    @property
    def locations(self) -> list[Location]:
        sources = (self.pipeline.observed, self.pipeline.reference, *self.pipeline.inputs.values())
        return [source.location for source in sources]

    @property
    def names(self) -> dict[str, Any]:
        return {"alpha": self.pipeline.alpha, "samples": self.pipeline.samples}

    @cached_property
    def method(self) -> Method:
        settings = dict(self.pipeline.filter)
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
            raise InputError(f"{self.pipeline.reference.location} holds no reference value. Check its columns.")
        return np.flatnonzero(self._marks)

    @property
    def has_references(self) -> bool:
        """Before the first measurement, the reference's path need not exist."""
        location = self.pipeline.reference.location
        return bool(location.exists() or location.fs.glob(location.path)) and bool(self._marks.any())

    def matched(self, nodes: Rows) -> Matched:
        """`nodes` are rows of x."""
        return match(self.y, self.x, self.x.public(nodes), self.method, self.arrays)

    @cached_property
    def signatures(self) -> dict[str, Array]:
        """For each input of the terms, a number for each signal that changes with its files and its alpha."""
        pipeline = self.pipeline
        found = {
            "y": self._signatures(pipeline.observed, self.y),
            "x": self._signatures(pipeline.reference, self.x),
        }
        for name, signals in self._precomputed.items():
            found[Precomputed(name).name] = self._signatures(pipeline.inputs[name], signals)
        # A function may read any signal.
        for function in terms_of_kind(self.method.options.terms or (), Function):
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
        return {name: self._open(source, f"inputs.{name}") for name, source in self.pipeline.inputs.items()}

    def _open(self, source: InputConfig, role: str) -> SignalSet:
        alpha = self.pipeline.alpha
        array = open_signals(source.location, source.variable, dims=source.dims, alpha=alpha)
        return SignalSet.wrap(array, f"{role} ({source.location})", alpha, self.pipeline.samples)

    def _signatures(self, source: InputConfig, signals: SignalSet) -> Array:
        stored = signal_signatures(source.location, source.variable, dims=source.dims, alpha=signals.alpha)
        if len(stored) != len(signals):
            raise InputError(f"{source.location} changed while it was being opened. Run again.")
        return combine([stored, *label_hashes(signals.labels())])
