"""Each node's moments, kept in a folder under a name that says all that they were computed from."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from daskinterp.arrays import Array, Rows
from daskinterp.engine.passes.covariances import MomentsPass
from daskinterp.engine.reading.digests import term_digests
from daskinterp.fingerprints import fingerprint
from daskinterp.storage.locations import Location
from daskinterp.terms.base import OBSERVED, AlongDimensions, Input, Term
from daskinterp.terms.carried import Carried
from daskinterp.terms.external import Precomputed
from daskinterp.terms.integrals import Integral
from daskinterp.terms.products import Power, Product
from daskinterp.version import __version__

# What these give depends only on the signals that they read, wherever the other nodes lie.
_BLIND_TO_NODES = (Input, AlongDimensions, Power, Product, Integral, Precomputed)


@dataclass(frozen=True)
class KeptMoments:
    folder: Location
    signatures: Mapping[str, Array]  # for each input, a number for each signal that changes with its values
    layout: str  # a hash of the labels by which the inputs are matched
    _used: set[str] = field(default_factory=set)

    def places(self, one_pass: MomentsPass, picks: Mapping[str, Rows]) -> list[Location]:
        """For each node, what the names of its files begin with."""
        inputs, terms = one_pass.inputs, [OBSERVED, *one_pass.terms]
        geometry = inputs.geometry
        assert geometry.nodes is not None

        def is_blind(term: Term) -> bool:
            return isinstance(term, _BLIND_TO_NODES) or (isinstance(term, Carried) and len(geometry.alpha.names) == 1)

        nodes = None if all(is_blind(part) for term in terms for part in term.walk()) else geometry.nodes.points
        how = [term.key for term in terms], one_pass.sections, one_pass.forgetting, geometry.causal, geometry.groups
        common = fingerprint(__version__, self.layout, how, dict(picks), inputs.typical, inputs.learned, nodes)
        names = [fingerprint(common, int(one)) for one in term_digests(terms, geometry, one_pass.rows, self.signatures)]
        self._used.update(names)
        return [self.folder / name for name in names]

    def tidy(self) -> None:
        """After a fit: remove what it had no use for."""
        for name in self.folder.children():
            if name.partition("-")[0] not in self._used:
                (self.folder / name).remove()
