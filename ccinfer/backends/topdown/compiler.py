"""Compile top-down, which finds structure that holds only in context and that no order can see."""

import itertools

import numpy as np

from ccinfer.backends.topdown import clauses, components, search, unfinished
from ccinfer.backends.topdown.circuit import Decisions, packed
from ccinfer.model.flat import Ragged, starts_of
from ccinfer.structure.formula import Formula
from ccinfer.support import costs
from ccinfer.support.arrays import Integers
from ccinfer.support.budget import Budget

_WORK_PER_CALL = 30_000_000  # steps, between two looks at the budget
_BYTES_PER_NODE = 400
_EDGES_PER_NODE = 80
_EDGES_PER_PENDING = 16  # the circuit gets this many times the room of the unfinished branches
_MOST_NODES = 2**24
_LEAST_SECONDS_PER_NODE = 2e-6
_FEWEST_NODES = 1000
_PAGE = 4096  # bytes; each node touches one in the hash table


class Compiler:
    """Compiles one formula, in turns. Its `budget` only decides how large the circuit may grow."""

    def __init__(self, formula: Formula, budget: Budget) -> None:
        count = formula.variable_count + 1
        spare = count  # a variable for the root to decide, which must be false
        rows = [clause or [spare] for clause in formula.clauses]
        rows.append([-spare])
        starts = starts_of(np.fromiter(map(len, rows), np.int64))
        given = Ragged(starts, packed(itertools.chain.from_iterable(rows)))
        units = packed(clause[0] for clause in rows if len(clause) == 1)
        affordable = _FEWEST_NODES + budget.seconds / _LEAST_SECONDS_PER_NODE
        most_nodes = int(min(_MOST_NODES, budget.memory / _BYTES_PER_NODE, affordable))
        most_edges = _EDGES_PER_NODE * most_nodes + 2 * count
        most_pending = min(count * (count + 3), most_edges // _EDGES_PER_PENDING + 4 * count) + 4

        self._clauses = clauses.store(given, count)
        self._components = components.whole(count, len(rows), most_pending)
        self._search = search.start(units, count, most_nodes, most_edges, most_pending)
        self._clause_count = len(rows)
        self._log_weights = np.zeros(2 * count)
        self._log_weights[packed(formula.log_weights)] = list(formula.log_weights.values())

    @property
    def is_running(self) -> bool:
        return bool(self._search.counters[search.STATUS] == search.RUNNING)

    @property
    def seconds(self) -> float:
        return costs.SECONDS_PER_COUNTING_STEP * int(self._clauses.counters[clauses.WORK])

    @property
    def conflicts_per_node(self) -> float:
        return int(self._clauses.counters[clauses.CONFLICTS]) / len(self._ends)

    @property
    def resident_bytes(self) -> float:
        ends = self._ends
        table = self._search.slots.nbytes
        nodes = 2 * ends.nbytes  # with their hashes
        edges = self._search.edges.itemsize * int(ends[-1, 1])
        return nodes + edges + min(table, _PAGE * len(ends))

    @property
    def circuit(self) -> Decisions | None:
        """None until it is done, and for good if it has run out of room."""
        return self._finished if self._search.counters[search.STATUS] == search.DONE else None

    @property
    def edge_count(self) -> int:
        return int(self._ends[-1, 1] + self._search.counters[search.PENDING])

    def so_far(self) -> Decisions:
        """Return a circuit of some of the models, for a search that is paused or out of room."""
        return unfinished.closed(self._finished, self._search, self._components)

    def run(self, budget: Budget) -> None:
        """Search for about `budget.seconds` of forecast work."""
        until = self.seconds + budget.seconds
        while self.is_running and self.seconds <= until and budget.seconds_left > 0:
            clauses.forget(self._clauses, self._clause_count)
            most_work = self._clauses.counters[clauses.WORK] + _WORK_PER_CALL
            search.advance(self._clauses, self._components, self._search, most_work)

    @property
    def _finished(self) -> Decisions:
        return Decisions(self._ends, self._search.edges[: self._ends[-1, 1]], self._log_weights)

    @property
    def _ends(self) -> Integers:
        return self._search.ends[: self._search.counters[search.NODES] + 1]
