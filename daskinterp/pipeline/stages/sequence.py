"""The stages of a run. Each runs only if its result is not up to date."""

import json
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr

from daskinterp.errors import caught_warnings, warn
from daskinterp.exports.ends import open_values
from daskinterp.fitting.fit import fit_matched
from daskinterp.fitting.kept_moments import KeptMoments
from daskinterp.model import model_store
from daskinterp.model.model import Model
from daskinterp.model.model_digests import content_digest
from daskinterp.pipeline.progress import Progress
from daskinterp.pipeline.resume.output import export_names
from daskinterp.pipeline.stages import exporting, netting
from daskinterp.pipeline.stages.accounting import account
from daskinterp.pipeline.stages.currency import Currency
from daskinterp.pipeline.stages.scoring import measure_errors, stated_figures, summarise
from daskinterp.pipeline.table_inputs import STEPS
from daskinterp.scores.agreement import table_figures
from daskinterp.scores.coverage import coverage
from daskinterp.scores.pairs import Pairs, held_out_pairs, is_table
from daskinterp.storage.estimate_store import LOWER, UNTESTED, UPPER, VARIABLE
from daskinterp.storage.groups import open_group, root_attributes, write_groups
from daskinterp.storage.locations import Location
from daskinterp.storage.replacing import publish, staged
from daskinterp.workers import Workers


class Stages:
    """Brings the results up to date, in order. `workers` starts the cluster, on first use."""

    def __init__(
        self,
        currency: Currency,
        workers: Callable[[], Workers],
        progress: Progress,
        check_lock: Callable[[], None],
    ) -> None:
        self._is, self._data, self._output = currency, currency.data, currency.output
        self._workers, self._progress, self._check_lock = workers, progress, check_lock
        self.ran: dict[str, dict[str, Any]] = {}

    def select(self) -> None:
        if self._is.nodes() is None:
            self._workers()
            with self._stage("select", self._is.net_fingerprint) as facts:
                facts.update(netting.choose_nodes(self._data))
        elif netting.is_chosen(self._data):
            self._progress.skipped("select")

    def fit(self) -> None:
        """The model waits out of sight until its estimate is whole."""
        if self._is.model_store():
            return self._progress.skipped("fit")
        nodes, workers = self._is.nodes(), self._workers()
        assert nodes is not None
        kept = KeptMoments(self._output.moments, self._data.signatures_at_fit, self._is.layout_fingerprint)
        with self._stage("fit", self._is.fit_fingerprint) as facts:
            with caught_warnings() as facts["warnings"]:
                parts = fit_matched(self._data.matched(nodes), workers, kept, validate=is_table(self._data.y))
            for message in facts["warnings"]:
                warn(message)
            digest = content_digest(parts, self._is.fit_fingerprint)
            self._output.next_model.remove()
            steps = {STEPS: self._data.tables.steps} if self._data.tables else {}
            model_store.write_parts(
                parts, self._output.next_model, False, fingerprint=self._is.fit_fingerprint, digest=digest, **steps
            )
            self._output.seals.seal_store(self._output.next_model)
            kept.tidy()

    def publish_model_alone(self) -> None:
        """For a run that ends with the fit."""
        self._publish_model()
        applied = root_attributes(self._output.estimate).get("model")
        if applied not in (None, root_attributes(self._output.model)["digest"]):
            warn(f"{self._output.estimate} is still that of the earlier model. `daskinterp run` replaces it.")

    def apply(self) -> None:
        if not self._output.has_results():
            self._publish_model()
        applying = self._is.applying
        applying.recover()
        if applying.is_done():
            self._progress.skipped("apply")
            applying.tidy()
        else:
            with self._stage("apply", applying.fingerprint) as facts:
                facts.update(applying.write(self._workers, self._advanced))
                # The old results go before any new one comes, so that no kill leaves them side by side.
                self._check_lock()
                if not applying.is_in_place():  # what was made from it before its damage still holds
                    self._output.remove_derived()
                self._discard_old_model()
                applying.publish()
        self._publish_model()

    def evaluate(self) -> None:
        if self._is.is_evaluated():
            return self._progress.skipped("evaluate")
        self._workers()
        with self._stage("evaluate", self._is.errors_fingerprint):
            model = self._is.model()
            errors = measure_errors(self._data, model, self._estimate())
            metrics = summarise(errors, model) | {"estimate": account(self._is.applying, self._workers())}
            if band := self._band():
                held_out = np.flatnonzero(~errors.is_node.transpose(*self._data.x.alpha_dims).values)
                inside = coverage(*band, self._data.x, held_out)
                metrics["interval"] = {"level": self._data.pipeline.interval, "held_out_coverage": inside}
            if is_table(self._data.y):
                metrics["table"] = table_figures(self._pairs(model))
            self._output.discard(self._output.report)
            self._output.discard(self._output.metrics)
            with staged(self._output.errors) as draft:
                write_groups(draft, {"": errors.assign_attrs(fingerprint=self._is.errors_fingerprint)})
            self._output.seals.seal_store(self._output.errors)
            self._write(self._output.metrics, json.dumps(metrics, indent=1))

    def account(self) -> None:
        """What stands for `evaluate` where a saved model is applied, and there is no reference to score on."""
        if self._is.is_accounted():
            return self._progress.skipped("evaluate")
        with self._stage("evaluate", self._is.applying.fingerprint):
            metrics = stated_figures(self._is.model()) | {"estimate": account(self._is.applying, self._workers())}
            self._write(self._output.metrics, json.dumps(metrics, indent=1))

    def export(self) -> None:
        for name in export_names(self._data.pipeline):
            stage = f"export {name}"
            if self._is.is_exported(name):
                self._progress.skipped(stage)
                continue
            if stage not in self._output.stages():
                self._output.record(stage)  # from now on, a file of that name is ours
            with self._stage(stage, self._is.export_fingerprint(name)):
                self._output.seals.remove(self._output.exports[name])
                exporting.export(name, self._data, self._output)
                self._output.seals.seal_file(self._output.exports[name])

    def report(self) -> None:
        if self._is.is_reported():
            return self._progress.skipped("report")
        from daskinterp.report.page import render_report  # matplotlib is slow to import

        with self._stage("report", self._is.errors_fingerprint):
            records = self._output.stages()
            page = render_report(
                title=self._data.pipeline.file.stem,
                model=self._is.model(),
                observed=self._data.y.array,
                reference=self._data.x.array,
                estimate=self._estimate(),
                band=self._band(),
                untested=self._estimate(UNTESTED) if self._data.pipeline.interval else None,
                errors=open_group(self._output.errors),
                metrics=json.loads(self._output.metrics.read_bytes()),
                pairs=self._pairs(self._is.model()) if is_table(self._data.y) else None,
                seconds={stage: record["seconds"] for stage, record in records.items() if "seconds" in record},
                warnings=[*self._data.notices, *records.get("fit", {}).get("warnings", [])],
            )
            self._write(self._output.report, page)

    def _write(self, file: Location, text: str) -> None:
        self._output.seals.remove(file)
        file.write_bytes(text.encode())
        self._output.seals.seal_file(file)

    def _discard_old_model(self) -> None:
        is_new = self._is.model_store() == self._output.next_model
        self._output.discard(self._output.model if is_new else self._output.next_model)

    def _publish_model(self) -> None:
        if self._data.saved:
            return
        self._check_lock()
        self._discard_old_model()
        is_new = self._output.next_model.exists()
        self._output.seals.remove(self._output.next_model)
        publish(self._output.next_model, self._output.model)
        if is_new:
            self._output.seals.seal_store(self._output.model)

    def _estimate(self, variable: str = VARIABLE) -> xr.DataArray:
        return open_values(self._output.estimate, variable, self._data.pipeline.alpha)

    def _pairs(self, model: Model) -> Pairs:
        return held_out_pairs(model, self._data.y, self._data.x, self._estimate(), self._data.referenced)

    def _band(self) -> tuple[xr.DataArray, xr.DataArray] | None:
        return (self._estimate(LOWER), self._estimate(UPPER)) if self._data.pipeline.interval else None

    def _advanced(self, done: int, total: int) -> None:
        self._check_lock()
        self._progress.advanced("apply", done, total)

    @contextmanager
    def _stage(self, name: str, source: str) -> Iterator[dict[str, Any]]:
        self._check_lock()
        self._progress.started(name)
        started, facts = time.monotonic(), dict[str, Any]()
        yield facts
        self.ran[name] = facts | {"seconds": round(time.monotonic() - started, 3)}
        self._output.record(name, fingerprint=source, **self.ran[name])
        self._progress.finished(name, self.ran[name]["seconds"])
