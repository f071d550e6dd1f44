"""One graph for many rows of evidence, in which the evidence is the states of some variables.

A column with missing values or sets becomes an *observer*: a new variable with a state for each
distinct cell, and a factor that ties it to the states of the model's variable that the cell allows.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ccinfer.errors import TooLargeError
from ccinfer.model.cells import Rows
from ccinfer.model.graph import Factor, FactorGraph
from ccinfer.model.network import Network
from ccinfer.model.question import Evidence, Problem, Question
from ccinfer.model.simplify import condition
from ccinfer.support.arrays import Integers, log

_BYTES_PER_CELL = 32  # its log, and the copies that a backend makes


class Observed(NamedTuple):
    """A graph in which each row of evidence is one assignment to the `given` variables."""

    graph: FactorGraph
    given: list[int]
    states: Integers
    """A row for each row of evidence, and a column for each given variable."""

    def posed(self, network: Network, wanted: Sequence[int]) -> tuple[Problem, list[int], Integers]:
        """Return the problem, with the given variables and their states.

        A problem has no variables of a single state, so those are left out of both.
        """
        problem = Problem(network, Question(Evidence(), tuple(wanted)), condition(self.graph, {}))
        kept = [k for k, v in enumerate(self.given) if v in problem.graph.cardinalities]
        return problem, [self.given[k] for k in kept], self.states[:, kept]


def observed(network: Network, rows: Rows, wanted: Sequence[int] | None, memory: float) -> Observed:
    """Prune the network to `wanted`, unless that is None, and add the observers.

    A wanted variable gets an observer too, so that it stays in the graph.
    """
    graph = network.relevant_graph(rows.variables, wanted)
    states = rows.codes.copy(order="F")
    cardinalities = dict(graph.cardinalities)
    factors = list(graph.factors)
    given = []
    for column, codes in zip(rows.columns, states.T, strict=True):
        if column.variable in (wanted or ()) or codes.max() >= column.size:
            is_used = np.bincount(codes) > 0  # quicker than sorting, which EM would do at each step
            used_codes = np.flatnonzero(is_used)
            codes[:] = (is_used.cumsum() - 1)[codes]
            memory -= _BYTES_PER_CELL * len(used_codes) * column.size
            if memory < 0:
                raise TooLargeError
            observer = network.size + column.variable
            cardinalities[observer] = len(used_codes)
            allowed = np.array(list(map(column.allowed_by, used_codes.tolist())))
            factors.append(Factor((column.variable, observer), log(allowed.T)))
            given.append(observer)
        else:
            given.append(column.variable)
    graph = FactorGraph(cardinalities, factors).mentioning_all()
    return Observed(graph, given, np.ascontiguousarray(states))
