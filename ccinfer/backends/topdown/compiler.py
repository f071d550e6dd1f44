"""Compile top-down, which finds structure that holds only in context and that no order can see."""

import itertools

import numpy as np

from ccinfer.backends.topdown import clauses, pieces, search, unfinished
from ccinfer.backends.topdown.circuit import Decisions, packed
from ccinfer.model.flat import Ragged, starts_of
from ccinfer.structure.formula import Formula
from ccinfer.support import costs
from ccinfer.support.arrays import Integers
from ccinfer.support.budget import Budget

_WORK_PER_CALL = 30_000_000
_BYTES_PER_NODE = 400
_EDGES_PER_NODE = 80
_MOST_NODES = 2**24
_LEAST_SECONDS_PER_NODE = 2e-6
_FEWEST_NODES = 1000
_PAGE = 4096  # bytes; each node touches one in the hash table


class Compiler:
    """It can stop and go on. `budget` only decides how large the circuit may grow."""

    def __init__(self, formula: Formula, budget: Budget) -> None:
        count = formula.variable_count + 1  # the root decides a spare one, which must be false
        rows = [*(clause or [count] for clause in formula.clauses), [-count]]
        starts = starts_of(np.fromiter(map(len, rows), np.int64))
        given = Ragged(starts, packed(itertools.chain.from_iterable(rows)))
        units = packed(clause[0] for clause in rows if len(clause) == 1)
        affordable = _FEWEST_NODES + budget.seconds / _LEAST_SECONDS_PER_NODE
        most_nodes = int(min(_MOST_NODES, budget.memory / _BYTES_PER_NODE, affordable))
        most_edges = _EDGES_PER_NODE * most_nodes + 2 * count
        stacked = min(count * (count + 3), most_edges // 16 + 4 * count) + 4

        self._store = clauses.store(given, count)
        self._stack = pieces.whole(count, len(rows), stacked)
        self._state = search.start(units, count, most_nodes, most_edges, stacked)
        self._clause_count = len(rows)
        self._log_weights = np.zeros(2 * count)
        self._log_weights[packed(formula.log_weights)] = list(formula.log_weights.values())

    @property
    def is_running(self) -> bool:
        return bool(self._state.counters[search.STATUS] == search.RUNNING)

    @property
    def seconds(self) -> float:
        return costs.SECONDS_PER_COUNTING_STEP * int(self._store.counters[clauses.WORK])

    @property
    def conflicts_per_node(self) -> float:
        return int(self._store.counters[clauses.CONFLICTS]) / len(self._ends)

    @property
    def resident_bytes(self) -> float:
        ends = self._ends
        table = self._state.slots.nbytes
        return 2 * ends.nbytes + 4 * int(ends[-1, 1]) + min(table, _PAGE * len(ends))

    @property
    def circuit(self) -> Decisions | None:
        """None until it is done, and for good if it has run out of room."""
        return self._finished if self._state.counters[search.STATUS] == search.DONE else None

    @property
    def edge_count(self) -> int:
        return int(self._ends[-1, 1] + self._state.counters[search.PENDING])

    def so_far(self) -> Decisions:
        """Return a circuit of some of the models, after a run that has not ended in all of them."""
        return unfinished.closed(self._finished, self._state, self._stack)

    def run(self, budget: Budget) -> None:
        until = self.seconds + budget.seconds
        store = self._store
        while self.is_running and self.seconds <= until and budget.seconds_left > 0:
            clauses.forget(store, self._clause_count)
            search.advance(
                store, self._stack, self._state, store.counters[clauses.WORK] + _WORK_PER_CALL
            )

    @property
    def _finished(self) -> Decisions:
        return Decisions(self._ends, self._state.edges[: self._ends[-1, 1]], self._log_weights)

    @property
    def _ends(self) -> Integers:
        return self._state.ends[: self._state.counters[search.NODES] + 1]
