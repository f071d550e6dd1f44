"""A region of the model as a circuit, which sums it out or draws it whole for every chain."""

from collections.abc import Collection, Iterable, Sequence

import numpy as np

from ccinfer.backends.base import CircuitBackend
from ccinfer.compiled.base import Batch, Blueprint
from ccinfer.compiled.readout import Readout
from ccinfer.methods.chains.simd import CHAINS, GROUPS
from ccinfer.model.graph import FactorGraph, Scope
from ccinfer.model.outputs import Outputs
from ccinfer.structure.elimination import eliminate
from ccinfer.structure.heuristics import greedy_order
from ccinfer.support import costs
from ccinfer.support.arrays import Floats, Integers
from ccinfer.support.budget import Budget

_MOST_VARIABLES = 256  # in a region
_LARGEST_CLUSTER = 2**10  # cells
_MOST_PARAMETERS = 2**12  # cells of all its tables; each costs an SDD up to 30 unforeseen edges


def region_around(
    graph: FactorGraph, centre: Sequence[int], backend: CircuitBackend, edges: float
) -> tuple[int, ...]:
    """Return an elimination order for a region that holds `centre`, or () if none fits.

    The region is the nearest variables, as many as give a circuit of at most `edges`.
    """
    most = min(_MOST_VARIABLES, len(graph.cardinalities) - 1)
    nearest = list(centre)
    for variable in nearest:  # breadth first: the list grows as it is read
        if len(nearest) >= most:
            break
        nearest += sorted(graph.neighbours[variable].difference(nearest))
    count = min(len(nearest), most)
    around = _touching(graph, nearest[:count])
    while count >= max(1, len(centre)):
        inner = around.without(around.cardinalities.keys() - nearest[:count])
        parameters = sum(inner.cells(factor.scope) for factor in inner.factors)
        order = greedy_order(inner, None, _LARGEST_CLUSTER)
        if parameters <= _MOST_PARAMETERS and set(centre) <= set(order):
            size = backend.predict_size(inner, eliminate(inner, order))
            if size <= edges:
                return tuple(order)
        count = count * 2 // 3
    return ()


class Window:
    """The variables of `order`, compiled given those around them."""

    def __init__(
        self,
        graph: FactorGraph,
        order: Sequence[int],
        outputs: Outputs,
        places: Integers,
        backend: CircuitBackend,
    ) -> None:
        """`places` gives each variable's row among the chains' states."""
        local = _touching(graph, order, outputs.positions)
        given = [variable for variable in local.cardinalities if variable not in order]
        scopes = list(outputs.positions) if order else []
        blueprint = Blueprint(local, given, scopes, tree=eliminate(local.joining(scopes), order))
        self._circuit = backend.share(blueprint, Budget()) if order else None
        self._readout = Readout(outputs, blueprint)
        self._places = places
        self._given = places[given]
        self._constant = np.empty((0, CHAINS))
        if self._circuit and scopes and not given:  # no chain's state bears on the posteriors
            once = self._circuit.gradient(Batch.single(), Budget())
            self._constant = once.posteriors.repeat(CHAINS, axis=1)
            self._circuit = None
        per_row = self._circuit.seconds_per_row if self._circuit else 0.0
        self.seconds = costs.SECONDS_PER_WINDOW + CHAINS * per_row

    def read(self, states: Integers, chain_weights: Floats) -> Floats:
        """Return the outputs, summed over the chains of each group."""
        rows = states[self._given].T.astype(np.int32)
        posteriors = self._constant
        if self._circuit:
            posteriors = self._circuit.gradient(Batch(rows), Budget()).posteriors
        groups = [slice(group, None, GROUPS) for group in range(GROUPS)]
        sums = [self._readout(rows[g], posteriors[:, g], chain_weights[g]) for g in groups]
        return np.stack(sums, axis=1)

    def redraw(self, states: Integers, rng: np.random.Generator) -> None:
        """Draw the whole region in every chain, in place: a blocked Gibbs move."""
        assert self._circuit is not None
        rows = Batch(states[self._given].T.astype(np.int32))
        drawn = self._circuit.sample(rows, np.arange(len(rows)), rng, Budget())
        states[self._places[list(drawn)]] = list(drawn.values())


def _touching(
    graph: FactorGraph, variables: Collection[int], scopes: Iterable[Scope] = ()
) -> FactorGraph:
    """Return the factors that hold any of `variables`, in a graph that also has `scopes`."""
    inside = set(variables)
    factors = [factor for factor in graph.factors if not inside.isdisjoint(factor.scope)]
    mentioned = sorted(inside.union(*scopes, *(factor.scope for factor in factors)))
    return FactorGraph({v: graph.cardinalities[v] for v in mentioned}, factors).mentioning_all()
