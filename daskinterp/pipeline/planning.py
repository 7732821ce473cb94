"""`plan`: what a run will read, write and hold, from metadata alone."""

from dataclasses import dataclass, replace

import numpy as np
from distributed.system import MEMORY_LIMIT

from daskinterp.engine.blocking import Blocking
from daskinterp.engine.memory import Cost, Workers
from daskinterp.engine.shapes import Shape
from daskinterp.pipeline.applying import estimate_chunk
from daskinterp.pipeline.cluster_config import Resources
from daskinterp.pipeline.data import Data
from daskinterp.pipeline.netting import likely_nodes
from daskinterp.terms.carried import Carried
from daskinterp.terms.specs import terms_of_kind


@dataclass(frozen=True)
class Plan:
    """With method "auto" the figures are those of the widest candidate, and so upper bounds."""

    workers: Workers
    signals: int
    nodes: int
    columns: int
    input_chunk: Shape
    estimate_chunk: Shape
    model_memory: int
    stages: list[Cost]

    @property
    def worker_memory(self) -> int:
        return self.workers.peak(max(stage.task_memory for stage in self.stages))

    def check(self) -> None:
        for stage in self.stages:
            stage.check(self.workers)


def as_workers(resources: Resources) -> Workers:
    return Workers(resources.workers, resources.threads, resources.memory_bytes or MEMORY_LIMIT)


def make_plan(data: Data, workers: Workers) -> Plan:
    fit = data.fit(likely_nodes(data), workers)
    fit_cost, application = fit.cost(), fit.widest_application()
    if precision := data.pipeline.estimate.dtype:
        application = replace(
            application,
            dtype=np.result_type(precision, np.complex64 if application.dtype.kind == "c" else precision),
        )
    blocking = Blocking(application, workers)
    chunk = estimate_chunk(blocking, data.pipeline.estimate.chunks)
    signals = {"x": data.x, "y": data.y}
    carried = sum(
        len(fit.rows) * signals[term.signal].array.nbytes // len(signals[term.signal])
        for term in terms_of_kind(fit.terms, Carried)
    )
    stages = [
        replace(fit_cost, written=application.weights.nbytes + carried),
        blocking.cost(chunk),
    ]
    stored = application.inputs.sources["y"].chunk
    return Plan(
        workers,
        len(data.y),
        len(fit.rows),
        application.weights.shape[2],
        stored,
        chunk,
        application.weights.nbytes,
        stages,
    )
