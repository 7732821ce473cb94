"""What each stage is computed from, and so whether its result is up to date."""

from dataclasses import asdict
from functools import cached_property
from typing import Any

import numpy as np

from daskinterp.arrays import Array, Rows
from daskinterp.exports.picture_export import PICTURE_KINDS
from daskinterp.fingerprints import fingerprint
from daskinterp.fitting.plan import node_digests
from daskinterp.fitting.probing import as_if_probed
from daskinterp.fitting.stacking import choose_terms
from daskinterp.model import model_store
from daskinterp.model.estimate import Estimate
from daskinterp.model.holding import SMALL
from daskinterp.model.model import Model
from daskinterp.model.model_digests import causal_digests, content_digest
from daskinterp.model.parts import Parts
from daskinterp.pipeline.data import Data
from daskinterp.pipeline.resume.output import Output
from daskinterp.pipeline.stages import netting
from daskinterp.pipeline.stages.applying import Applying
from daskinterp.readers.arrays.signatures import store_signature
from daskinterp.signals.alignment import Axes
from daskinterp.storage.groups import root_attributes
from daskinterp.storage.locations import Location
from daskinterp.version import __version__
from daskinterp.workers import Workers

# What a fit depends on must not vary with the cluster, so it is taken from the widest that any could run.
AMPLE = Workers(1, 1, 2**50)
_UNSET = [("bounds", None), ("effort", "best"), ("groups", None)]


class Currency:
    """Whether each stage's result is up to date. This only reads, and needs no cluster."""

    def __init__(self, data: Data, output: Output) -> None:
        self.data, self.output = data, output

    def nodes(self) -> Rows | None:
        """As rows of x; None until the net has been chosen."""
        if not netting.is_chosen(self.data):
            return netting.listed_nodes(self.data)
        record = self.output.stages().get("select", {})
        is_current = record.get("fingerprint") == self.net_fingerprint and "rows" in record
        return np.array(record["rows"]) if is_current else None

    @cached_property
    def net_fingerprint(self) -> str:
        return netting.net_fingerprint(self.data)

    @cached_property
    def fit_fingerprint(self) -> str:
        data, nodes = self.data, self.nodes()
        assert nodes is not None
        stack = choose_terms(data.matched(nodes), AMPLE)
        read = node_digests(stack, data.signatures_at_fit)
        terms = [term.spec() for term in stack.terms]
        return fingerprint(__version__, self._settings, terms, read, self._labels)

    @cached_property
    def layout_fingerprint(self) -> str:
        """Of how the inputs' components and samples are matched."""
        sets = (self.data.y, self.data.x)
        return fingerprint(
            [Axes.of(one.array, one.component_dims + one.sample_dims, indexes_only=True) for one in sets]
        )

    @property
    def _labels(self) -> tuple[Any, ...]:
        return Axes.of(self.data.x.array, self.data.x.component_dims).coords, self.data.x.array.attrs

    @property
    def _settings(self) -> dict[str, Any]:
        settings = self.data.pipeline.model_dump(include={"filter", "alpha", "samples"})
        # Left out at their defaults, so that outputs which were made before these keys existed stay current.
        return settings | {"filter": {key: one for key, one in settings["filter"].items() if (key, one) not in _UNSET}}

    def model_store(self) -> Location | None:
        if self.data.given.model:
            return self.data.given.model.location
        for location in (self.output.next_model, self.output.model):
            if root_attributes(location).get("fingerprint") == self.fit_fingerprint:
                return location
        return None

    def model(self) -> Model:
        if self.data.saved:
            return Model(self._saved)
        location = self.model_store()
        assert location is not None
        return Model(model_store.read_parts(location, None, self.data.allow_import))

    @cached_property
    def _saved(self) -> Parts:
        """Frames are numbered from 0 in every stack, so labels cannot tell whether this is the fitted one."""
        data, parts = self.data, self.data.saved
        assert parts is not None
        if not (parts.carried and data.is_ingested):
            return parts
        return Estimate.of(parts, data.y.array, data.arrays).for_its_record(parts)

    @cached_property
    def applying(self) -> Applying:
        data, location = self.data, self.model_store()
        assert location is not None
        estimate = Estimate.of(self.model()._parts, data.y.array, data.arrays, data.precision, data.pipeline.interval)
        if data.saved:
            return Applying(data, self.output, estimate, content_digest(self._saved, store_signature(location)))
        return Applying(data, self.output, estimate, root_attributes(location)["digest"], self._causal(estimate))

    def _causal(self, estimate: Estimate) -> tuple[str, Array] | None:
        """What a causal estimate depends on, apart from the later nodes. Those do move its interval."""
        data, parts = self.data, estimate.parts
        if not parts.causal or data.pipeline.interval or parts.factors or parts.weights.nbytes > SMALL:
            return None
        kept = data.x.rows_of(parts.nodes, "the model")
        read = node_digests(choose_terms(as_if_probed(data.matched(kept)), AMPLE), data.signatures_at_fit)
        masks = parts.filter.kept_observed, parts.filter.kept_outputs
        common = fingerprint(__version__, self._settings, self._labels, self.layout_fingerprint, masks)
        return common, causal_digests(estimate, data.signatures, read)

    def is_accounted(self) -> bool:
        return self.is_recorded("evaluate", self.applying.fingerprint, self.output.metrics)

    @cached_property
    def errors_fingerprint(self) -> str:
        return fingerprint(self.applying.fingerprint, self.fit_fingerprint, self.data.signatures["x"])

    def is_evaluated(self) -> bool:
        stored = root_attributes(self.output.errors).get("fingerprint")
        return stored == self.errors_fingerprint and self.is_recorded("evaluate", stored, self.output.metrics)

    def is_reported(self) -> bool:
        return self.is_recorded("report", self.errors_fingerprint, self.output.report)

    def export_fingerprint(self, name: str) -> str:
        if name.split()[0] in PICTURE_KINDS:
            return fingerprint(self.applying.fingerprint, asdict(self.data.calibration))
        return self.applying.fingerprint

    def is_exported(self, name: str) -> bool:
        return self.is_recorded(f"export {name}", self.export_fingerprint(name), self.output.exports[name])

    def is_recorded(self, stage: str, source: str, result: Location) -> bool:
        is_current = self.output.stages().get(stage, {}).get("fingerprint") == source
        return is_current and result.exists() and not self.output.seals.is_doubted(result)
