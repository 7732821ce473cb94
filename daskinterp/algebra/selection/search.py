"""Choosing the solver, terms, bandwidth and ridge by held-out error. It reads no data."""

import math
from dataclasses import replace

import numpy as np

from daskinterp.algebra.quiet import quiet_columns
from daskinterp.algebra.selection.choice import Candidate, Choice
from daskinterp.algebra.selection.evidence import Evidence, Mixture
from daskinterp.algebra.selection.far import far_mixture, far_trials
from daskinterp.algebra.selection.learner_share import weigh_learner
from daskinterp.algebra.selection.space import SearchSpace, Terms
from daskinterp.algebra.selection.trials import ParallelMap, Trials
from daskinterp.algebra.selection.validation import fold_gaps, fold_shares, interpolation_error, make_folds
from daskinterp.algebra.wiener import Setting
from daskinterp.arrays import Array

# A family of terms must earn its width, which every later application pays for.
_LEAST_GAIN = 0.003
_CLEAR_GAIN = 0.2
# The paper's filter drops each signal's mean, and so the seasons of a series, which few nodes cannot show.
_PAPER_MARGIN = 0.5


class Search:
    def __init__(self, evidence: Evidence, space: SearchSpace, parallel_map: ParallelMap) -> None:
        self._evidence, self._space, self._map = evidence, space, parallel_map
        self._penalties, most = space.affordable(evidence)
        folds = make_folds(evidence, most)
        self._trials = trials = Trials(evidence, folds, np.ones(len(folds)), parallel_map)

        def own_errors() -> Array:
            own, apart = Setting(space.families[0], 0.0, 0.0), Trials(evidence, folds, trials.shares, parallel_map)
            apart.score([own])
            return apart.errors[own] @ apart.per_variance

        trials.shares = fold_shares(evidence, folds, own_errors)

    def best(self) -> Choice:
        local = self._best_automatic() if self._space.automatic else self._best_single()
        if not self._space.paper_terms:
            return local
        # Each term is solved at one node alone, which must not be a nearly empty one.
        counts = np.bincount(self._evidence.node_of, self._evidence.moments.count)
        nodes = np.flatnonzero(counts >= np.median(counts) / 2)
        terms = self._space.paper_terms[: len(nodes)]
        term_nodes = nodes[np.linspace(0, len(nodes) - 1, len(terms)).astype(int)].tolist()
        evidence = self._evidence.only(terms)
        if any(quiet_columns(evidence.at_node(node), evidence.usual).any() for node in term_nodes):
            return local
        paper = self.paper(terms, term_nodes)
        margin = _PAPER_MARGIN if self._space.context else _LEAST_GAIN
        wins = paper.candidates[0].score < (1 - margin) * self._trials.relative(local.error)
        winner, loser = (paper, local) if wins else (local, paper)
        winner.candidates.extend(candidate._replace(share=0.0) for candidate in loser.candidates)
        return winner

    def paper(self, terms: Terms, term_nodes: list[int]) -> Choice:
        evidence, trials = self._evidence.only(terms), self._trials
        if evidence.elsewhere:
            error = trials.shares @ evidence.elsewhere.paper_errors(evidence, trials.folds, term_nodes)
        else:
            error = trials.over_folds(lambda fold: interpolation_error(evidence, fold, term_nodes))
        setting, gaps = Setting(terms, math.nan, math.nan), fold_gaps(evidence, trials.folds)
        candidate = Candidate("interpolation", setting, trials.relative(error), 1.0)
        return Choice([setting], np.ones((1, len(error))), error, trials.mean_error(), [candidate], gaps, term_nodes)

    def _best_single(self) -> Choice:
        best = self._trials.best(list(self._finalists()))
        return Choice.of(self._trials, self._trials.alone(best), closely=False)

    def _best_automatic(self) -> Choice:
        """A filter for alphas near the nodes, and a fallback for those far from them."""
        space, near = self._space, self._trials
        distant = far_trials(self._evidence, self._map)
        close = near.average(self._finalists())
        far = far_mixture(distant, space, close, near.value(near.best(close.settings)))
        if space.learners:
            close, far = weigh_learner(space, near, close, distant, far)
        if space.observed is not None:
            close, far = (_unless_an_offset_will_do(*pair, space) for pair in ((near, close), (distant, far)))
        fallback = Choice.of(distant, far, closely=True)
        # A lone node cannot show how far its own filter may be trusted.
        if len(self._evidence.nodes) == 1:
            return fallback
        return replace(Choice.of(near, close, closely=True), fallback=fallback)

    def _finalists(self) -> dict[Setting, float]:
        """Each with its handicap."""
        subsets = self._subsets()
        finalists = {Setting(terms, *one): handicap for terms, handicap in subsets.items() for one in self._penalties}
        return finalists | dict.fromkeys(self._space.toward_observed(list(subsets)[-1]), 1.0)

    def _subsets(self) -> dict[Terms, float]:
        """The families that clearly help, added in turn; and, with a handicap, those and all the rest.

        Where the folds are too noisy to pick families, shrinking all of them does better.
        """
        chosen, *others = self._space.families
        rest: list[Terms] = []
        best = self._quick_errors(chosen) if others else None
        for family in others:
            errors = self._quick_errors(chosen + family)
            assert best is not None
            if self._trials.shares @ errors < (1 - _LEAST_GAIN) * (self._trials.shares @ best):
                chosen, best = chosen + family, errors
            elif not set(family) & set(self._space.carrying):
                rest.append(family)
        return {sum(rest, chosen): 1 + _LEAST_GAIN * len(rest), chosen: 1.0}

    def _quick_errors(self, terms: Terms) -> Array:
        """Each fold's relative error under the best of a few penalties."""
        best = self._trials.best([Setting(terms, *penalties) for penalties in self._space.quick_penalties])
        return (self._trials.errors[best] * self._trials.per_variance).mean(axis=1)


def _unless_an_offset_will_do(trials: Trials, mixture: Mixture, space: SearchSpace) -> Mixture:
    """y plus an offset is kept unless the mixture gains much on it, or two standard errors."""
    offset = space.toward_observed(space.families[0])[-1]
    trials.score([offset])
    plain = trials.errors[offset] @ trials.per_variance
    gains = plain - trials.errors_of_mixture(mixture) @ trials.per_variance
    noise = 2 * gains.std(ddof=1) / math.sqrt(len(gains)) if len(gains) > 1 else math.inf
    clear = trials.shares @ gains > min(noise, _CLEAR_GAIN * (trials.shares @ plain))
    return mixture if clear else trials.alone(offset)
