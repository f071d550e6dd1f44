"""pgmpy's `elimination_order` argument, and the graph that an order induces."""

from collections.abc import Collection, Hashable, Iterable

import networkx as nx

from ccinfer.model.network import Network
from ccinfer.model.question import Evidence, read_variables
from ccinfer.model.spelling import listed
from ccinfer.structure.elimination import EliminationTree, eliminate
from ccinfer.structure.heuristics import SCORES


def read_order(
    network: Network,
    order: str | Iterable[Hashable] | None,
    wanted: Collection[int],
    evidence: Evidence,
) -> str | tuple[int, ...] | None:
    """Return a heuristic's name, a list of variables, or None to leave it to the planner."""
    if order is None or isinstance(order, str):
        name = "greedy" if order is None else order.lower()
        if name != "greedy" and name not in SCORES:
            raise ValueError(
                "elimination_order must be a list of variables, 'greedy', 'MinFill', "
                f"'MinNeighbors', 'MinWeight' or 'WeightedMinFill', not {order!r}."
            )
        return None if name == "greedy" else name

    variables = read_variables(network, order)
    observed = dict(evidence.states)
    kept = [network.names[v] for v in variables if v in observed or v in wanted]
    if kept:
        raise ValueError(
            f"elimination_order must not hold query or evidence variables: {listed(kept)}."
        )
    # As in pgmpy, the variables of a Bayesian network that pruning removes may be left out.
    graph = network.intervened(evidence.interventions).relevant_graph(evidence.variables, wanted)
    graph = graph.condition(dict(evidence.interventions) | observed)
    sources = [variable for variable in wanted if variable in graph.cardinalities]
    needed: Collection[int]
    if network.is_bayesian:
        needed = graph.distances(sources)
    else:
        needed = network.graph.cardinalities.keys() - observed.keys()
    lacking = {v for v in needed if v in network.visible} - {*variables, *wanted}
    missing = [network.names[v] for v in sorted(lacking)]
    if missing:
        raise ValueError(
            f"elimination_order lacks variables that must be eliminated: {listed(missing)}."
        )
    # The user's order has no place for the hidden links of gates.
    return None if network.links else variables


def induced_tree(network: Network, order: Iterable[Hashable]) -> EliminationTree:
    """Return the elimination tree of the moral graph, for an order of every variable."""
    variables = read_variables(network, order)
    missing = [network.names[v] for v in set(network.visible) - set(variables)]
    if missing:
        raise ValueError(
            f"elimination_order must list every variable, but lacks {listed(missing)}."
        )
    return eliminate(network.moral_graph, variables)


def induced_graph(network: Network, order: Iterable[Hashable]) -> nx.Graph:
    separators = induced_tree(network, order).separators
    names = network.names
    return nx.Graph(
        (names[v], names[u]) for v, separator in separators.items() for u in sorted(separator)
    )
