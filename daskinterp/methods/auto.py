"""The default: the solver, terms and penalties are chosen by held-out error."""

from collections.abc import Callable

from daskinterp.algebra.selection.choice import Choice
from daskinterp.algebra.selection.evidence import Evidence
from daskinterp.algebra.selection.space import SearchSpace
from daskinterp.methods.local import Local
from daskinterp.methods.method import Problem, Solution
from daskinterp.methods.paper import newest_shifts, paper_filter
from daskinterp.terms.base import OBSERVED, Geometry, Term
from daskinterp.terms.candidates import candidate_families, candidate_learners, context, is_curved
from daskinterp.terms.carried import Carried
from daskinterp.terms.motion import ByClass
from daskinterp.terms.specs import terms_of_kind

_PAPER_TERMS = 3


class Auto(Local):
    guarded = True

    def families(self, geometry: Geometry, most_columns: int) -> list[list[Term]]:
        if self.options.terms is not None:
            return [[term] for term in super().families(geometry, most_columns)[0]]
        fast = self.options.effort == "fast"
        families = list(candidate_families(geometry, most_columns, linear=fast).values())
        learners = [] if fast or geometry.traits.is_complex else candidate_learners(geometry)
        return [*families, *([learner] for learner in learners)]

    def space(self, problem: Problem) -> SearchSpace:
        options, terms = self.options, problem.terms
        # Terms with other components than y's, or a penalty that was asked for, are for the local solver.
        offered = [term for term in options.terms or newest_shifts(problem.geometry, _PAPER_TERMS) if term in terms]
        local_only = options.causal or options.bandwidth is not None or options.ridge is not None
        local_only |= not problem.whole or bool(problem.geometry.groups)

        def later(wanted: Callable[[Term], object]) -> tuple[int, ...]:
            return tuple(number for number, term in enumerate(terms) if number and wanted(term))

        learners = later(lambda term: term.estimates_x)
        around = [term for family in context(problem.geometry).values() for term in family]
        return SearchSpace(
            [family for family in problem.families if not set(learners) & set(family)],
            options.bandwidth,
            options.ridge,
            automatic=True,
            paper_terms=() if local_only else tuple(map(terms.index, offered[:_PAPER_TERMS])),
            carrying=later(lambda term: terms_of_kind([term], Carried)),
            curved=later(lambda term: is_curved(term) and term not in around),
            context=later(around.__contains__),
            observed=0 if problem.like_reference and terms[0] == OBSERVED else None,
            learners=learners,
            learners_are_gated=any(isinstance(terms[at], ByClass) for at in learners),
        )

    def solve_chosen(self, evidence: Evidence, choice: Choice) -> Solution:
        return paper_filter(evidence, choice, {}) if choice.term_nodes else super().solve_chosen(evidence, choice)
