"""The solvers as tasks on the workers, each of which takes the tiles of one pooled covariance."""

import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from dask.task_spec import List, TaskRef

from daskinterp.algebra.moments import WHOLE, Moments, Tile, pool, squared_error
from daskinterp.algebra.selection.evidence import Evidence, Filters, Fold, Mixture, Order
from daskinterp.algebra.selection.validation import nodes_of_terms, reference_mean
from daskinterp.algebra.wiener import LocalSolver, Setting, gaussian_kernel
from daskinterp.arrays import Array
from daskinterp.engine.blas import on_one_thread
from daskinterp.engine.graph import Graph, inline
from daskinterp.engine.wide.paper_tasks import PaperTasks
from daskinterp.engine.wide.tiles import HeldTiles, TiledMoments


def solve_memory(columns: int, outputs: int, itemsize: int) -> int:
    """The peak of one solve: its tiles, the covariance and its eigenvectors, and some sets of weights."""
    return int((2.7 * columns**2 + 4.5 * columns * outputs) * itemsize)


@dataclass(frozen=True, eq=False)
class FromTiles:
    """An `Elsewhere`. `entries` and `columns` are the evidence's, among those of the tiles."""

    held: HeldTiles
    entries: Array
    columns: Array
    pools_outputs: bool = False
    _known: dict[Any, Any] = field(default_factory=dict)

    def solved_size(self, evidence: Evidence) -> tuple[int, int]:
        return evidence.width, len(self.columns)

    def select(self, entries: Array | slice, columns: Array | slice) -> Self:
        return replace(self, entries=self.entries[entries], columns=self.columns[columns])

    def errors(self, evidence: Evidence, folds: Sequence[Fold], mixtures: Sequence[Mixture]) -> Array:
        return self._outcomes(evidence, folds, mixtures)[:, :, 0]

    def outcome(self, evidence: Evidence, folds: Sequence[Fold], mixture: Mixture) -> tuple[Array, Array]:
        errors, lasting = self._outcomes(evidence, folds, [mixture])[0].swapaxes(0, 1)
        return errors, lasting

    def paper_errors(self, evidence: Evidence, folds: Sequence[Fold], term_nodes: Sequence[int]) -> Array:
        tasks, outputs = _Tasks(Graph(), evidence), evidence.only(())
        errors = [
            tasks.paper(fold.test).error(
                tasks.transforms(nodes_of_terms(evidence, fold, term_nodes), fold.train), reference_mean(outputs, fold)
            )
            for fold in folds
        ]
        # The filter itself shares nearly all of that work, so it is kept in case it is chosen.
        held, fetching = tasks.graph.hold([*errors, tasks.paper_weights(term_nodes)]), Graph()
        self._known[self._paper_key(term_nodes)] = held.pop()
        return np.array(fetching.compute(list(map(fetching.use, held))))

    def filters(self, orders: Sequence[Order], terms: Sequence[int]) -> Filters:
        graph, found = Graph(), []
        for evidence, node, mixture in orders:
            tasks = graph.once(id(evidence), functools.partial(_Tasks, graph, evidence))
            solved = tasks.mixed(np.ones(len(evidence.node_of), bool), [node], np.ones(1), mixture)
            columns = np.concatenate([evidence.term_columns[term] for term in terms])
            found += [
                graph.add("weights", _weights, solved, columns),
                graph.add("intercepts", operator.getitem, solved, 1),
            ]
        held, fetching = graph.hold(found), Graph()
        intercepts = np.array(fetching.compute(list(map(fetching.use, held[1::2]))))
        return Filters(held_array(held[::2], (intercepts.shape[1], len(columns)), intercepts.dtype), intercepts)

    def paper_filter(self, evidence: Evidence, term_nodes: Sequence[int]) -> Filters:
        if (held := self._known.pop(self._paper_key(term_nodes), None)) is None:
            tasks = _Tasks(Graph(), evidence)
            (held,) = tasks.graph.hold([tasks.paper_weights(term_nodes)])
        outputs = evidence.only(())
        means = np.array([outputs.at_node(node).mean for node in range(len(evidence.nodes))])
        return Filters(held_array([held], (means.shape[1], evidence.width), means.dtype), means)

    def _paper_key(self, term_nodes: Sequence[int]) -> tuple[Any, ...]:
        return (self.entries.tobytes(), self.columns.tobytes(), *term_nodes)

    def _outcomes(self, evidence: Evidence, folds: Sequence[Fold], mixtures: Sequence[Mixture]) -> Array:
        """(mixture, fold, 2, output). A solve can take minutes, so none is done twice."""
        tasks, keys, new = _Tasks(Graph(), evidence), [], {}
        for mixture in mixtures:
            for fold in folds:
                where = (self.columns, self.entries[fold.train], self.entries[fold.test], fold.anchors, fold.shares)
                keys.append(key := (*mixture.settings, mixture.shares.tobytes(), *(one.tobytes() for one in where)))
                if key not in self._known:
                    solved = tasks.mixed(fold.train, fold.anchors.tolist(), fold.shares, mixture)
                    new[key] = tasks.add("score", _score, solved, tasks.moments(fold.test))
        self._known.update(zip(new, tasks.graph.compute(list(new.values())) if new else (), strict=True))
        return np.array([self._known[key] for key in keys]).reshape(len(mixtures), len(folds), 2, -1)


def held_array(held: Sequence[Any], shape: tuple[int, ...], dtype: np.dtype) -> Any:
    """Results that the workers hold, each of this shape, stacked as a dask array."""
    graph = Graph()
    for number, one in enumerate(held):
        graph.add("filters", operator.getitem, graph.use(one), None, index=[number, *[0] * len(shape)])
    return graph.array("filters", (1, *shape), (len(held), *shape), dtype)


class _Tasks:
    """Adds the steps of the solvers to a graph, each once."""

    def __init__(self, graph: Graph, evidence: Evidence) -> None:
        assert isinstance(evidence.elsewhere, FromTiles)
        self.graph: Graph = graph
        self._evidence: Evidence = evidence
        self._tiles: FromTiles = evidence.elsewhere
        self._made: dict[Any, Any] = {}

    def add(self, label: str, function: Callable[..., Any], *args: Any) -> TaskRef:
        return self.graph.add(label, on_one_thread, function, *args)

    def moments(self, kernel: Array, between: float = 1.0, whole: bool = True, block: Tile = WHOLE) -> Any:
        """An inline task for some entries' pooled moments, with the tiles of that block; unless `whole`, with none."""
        own, held = self._tiles, self._tiles.held
        marginals = self._once(
            ("marginals", kernel.tobytes()),
            lambda: self.graph.constant(pool(self._evidence.moments, kernel.astype(float))),
        )
        if not whole:
            return marginals
        weights = np.zeros(len(held.held))
        weights[own.entries] = kernel * self._evidence.moments.weight
        parts = self.graph.once((weights.tobytes(), between), lambda: held.pooled(self.graph, weights, between))
        used = held.covering(own.columns[block[0]], own.columns[block[1]])
        tiles, parts = tuple(held.tiles[at] for at in used), List(*(parts[at] for at in used))
        return inline(TiledMoments.of, marginals, tiles, parts, self.graph.constant(own.columns))

    def paper(self, kernel: Array) -> PaperTasks:
        def moments(block: Tile | None) -> Any:
            return self.moments(kernel, whole=block is not None, block=block or WHOLE)

        widths, center = self._evidence.widths, self._evidence.center
        return self._once(("paper", kernel.tobytes()), lambda: PaperTasks(self.add, moments, widths, center))

    def transforms(self, term_nodes: Sequence[int], usable: Array) -> list[TaskRef]:
        at_node = (self.paper((self._evidence.node_of == node) & usable) for node in term_nodes)
        return [tasks.transform(term) for term, tasks in enumerate(at_node)]

    def paper_weights(self, term_nodes: Sequence[int]) -> TaskRef:
        transforms = self.transforms(term_nodes, np.ones(len(self._evidence.node_of), bool))
        return self.graph.add("weights", np.hstack, List(*transforms))

    def mixed(self, usable: Array, nodes: Sequence[int], shares: Array, mixture: Mixture) -> TaskRef:
        """A mixture's filters at some nodes, blended."""
        pairs = zip(mixture.settings, mixture.shares, strict=True)
        parts = [
            (share * of_outputs, self._filter(usable, node, one))
            for one, of_outputs in pairs
            for node, share in zip(nodes, shares, strict=True)
        ]
        if len(parts) == 1:
            return parts[0][1]
        total: Any = (0.0, 0.0)
        for share, solved in parts:
            total = self.graph.add("mix", _add_share, total, share, solved)
        return total

    def _filter(self, usable: Array, node: int, setting: Setting) -> TaskRef:
        solver = self._once(("solver", usable.tobytes()), lambda: self._evidence.solver(usable))
        kernel = usable * gaussian_kernel(self._evidence.distances(node), setting.bandwidth)

        def prior() -> TaskRef:
            pooled = self.moments(usable, solver.between(setting), setting.has_prior)
            return self.add("prior", LocalSolver.prior_from, self.graph.constant(solver), setting, pooled)

        def refined() -> TaskRef:
            start, local = (
                self._once((setting.of_prior, usable.tobytes()), prior),
                self.moments(kernel, whole=setting.is_refined),
            )
            return self.add("solve", LocalSolver.filter_from, self.graph.constant(solver), setting, start, local)

        return self._once((setting, usable.tobytes(), kernel.tobytes()), refined)

    def _once(self, identity: Any, make: Callable[[], Any]) -> Any:
        if identity not in self._made:
            self._made[identity] = make()
        return self._made[identity]


def _add_share(total: tuple[Any, Any], share: Array, solved: tuple[Array, Array]) -> tuple[Array, Array]:
    weights = share[:, None] * solved[0]
    weights += total[0]
    return weights, total[1] + share * solved[1]


def _weights(solved: tuple[Array, Array], columns: Array) -> Array:
    return solved[0] if len(columns) == solved[0].shape[1] else solved[0][:, columns]


def _score(solved: tuple[Array, Array], test: Moments) -> tuple[Array, Array]:
    weights, intercept = solved
    bias = test.mean[weights.shape[1] :] - weights @ test.mean[: weights.shape[1]] - intercept
    return squared_error(weights, intercept, test), abs(bias) ** 2
