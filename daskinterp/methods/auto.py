"""The default: the solver, terms and penalties are chosen by held-out error."""

from daskinterp.algebra.selection.search import Choice
from daskinterp.algebra.selection.space import SearchSpace
from daskinterp.algebra.selection.validation import Evidence
from daskinterp.methods.local import Local
from daskinterp.methods.method import Problem, Solution
from daskinterp.methods.paper import newest_shifts, paper_filter
from daskinterp.terms.base import Geometry, Term
from daskinterp.terms.candidates import candidate_families
from daskinterp.terms.carried import Carried
from daskinterp.terms.specs import terms_of_kind

_PAPER_TERMS = 3


class Auto(Local):
    guarded = True

    def families(self, geometry: Geometry, most_columns: int) -> list[list[Term]]:
        if self.options.terms is None:
            return list(candidate_families(geometry, most_columns).values())
        return [[term] for term in super().families(geometry, most_columns)[0]]

    def space(self, problem: Problem) -> SearchSpace:
        options, terms = self.options, problem.terms
        # Terms with other components than y's, or a penalty that was asked for, are for the local solver.
        offered = [term for term in options.terms or newest_shifts(problem.geometry, _PAPER_TERMS) if term in terms]
        local_only = options.causal or options.bandwidth is not None or options.ridge is not None
        paper_terms = () if local_only else tuple(map(terms.index, offered[:_PAPER_TERMS]))
        carrying = tuple(number for number, term in enumerate(terms) if number and terms_of_kind([term], Carried))
        return SearchSpace(problem.families, options.bandwidth, options.ridge, True, paper_terms, carrying)

    def solve_chosen(self, evidence: Evidence, choice: Choice) -> Solution:
        return paper_filter(evidence, choice, {}) if choice.term_nodes else super().solve_chosen(evidence, choice)
