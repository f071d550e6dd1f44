"""Calibrate a junction tree once, and put questions to it."""

import math
from collections.abc import Sequence

import numpy as np

from ccinfer.errors import ImpossibleEvidenceError, TooLargeError
from ccinfer.jit import call_without_waiting
from ccinfer.model.graph import MAX_AXES, Factor, FactorGraph, Scope
from ccinfer.structure.cliques import CliqueTree
from ccinfer.structure.elimination import EliminationTree
from ccinfer.support import costs
from ccinfer.support.arrays import Booleans, Floats, Integers
from ccinfer.support.budget import Budget
from ccinfer.support.interrupts import unwrapping_interrupts
from ccinfer.tables.junction import kernels
from ccinfer.tables.junction.kernels import LOGS, MAXIMA, CliqueBeliefs, Workspace
from ccinfer.tables.junction.layout import lay_out

UNOBSERVED = -1

_BYTES_PER_CELL = 1
_BYTES_PER_CELL_AT_HAND = 12
_MOST_CELLS = 2**31


class Junction:
    """Evidence goes into, and posteriors come out of, the `scopes` that it was built for.

    Evidence is an array of logs, none above zero, and for each scope either the place in it where
    that scope's likelihoods start, or `UNOBSERVED`. One thread may use it at a time.
    """

    @unwrapping_interrupts()
    def __init__(
        self,
        graph: FactorGraph,
        tree: EliminationTree,
        scopes: Sequence[Scope],
        budget: Budget,
        *,
        maximize: bool = False,
    ) -> None:
        if not self.might_fit(tree, budget.memory):
            raise TooLargeError("The junction tree does not fit in memory_limit.")
        peaks = [max(float(factor.log_values.max()), -1e300) for factor in graph.factors]
        pairs = zip(graph.factors, peaks, strict=True)
        factors = [Factor(f.scope, np.asarray(f.log_values - peak)) for f, peak in pairs]
        graph = FactorGraph(graph.cardinalities, factors)
        self._wiring, entries = lay_out(graph, CliqueTree(graph, tree), scopes, budget)
        self._most_visits = 2 * (len(self._wiring.own_cells) + len(self._wiring.parent_cells))
        if self._wiring.starts[-2] == len(entries):
            raise ImpossibleEvidenceError
        self.offsets: list[int] = self._wiring.starts[: len(scopes) + 1].tolist()
        """Where each scope's cells start, and lastly their number."""
        logs, log_total = self._calibrate(entries, MAXIMA if maximize else LOGS, budget)
        self.log_total = log_total + math.fsum(peaks)
        self.log_priors = logs.entries[: self.offsets[-1]]
        """The marginals of the scopes, or their max-marginals, over the total."""
        with np.errstate(under="ignore"):
            self._priors = (
                CliqueBeliefs(np.exp(logs.entries), np.exp(logs.separators), logs.floors),
                logs,
            )
        self._work = self._workspace(CliqueBeliefs(*(np.empty_like(array) for array in logs)))

    @staticmethod
    def might_fit(tree: EliminationTree, memory: float) -> bool:
        """How many of the cells are zeros, and so cost nothing more, is only known later."""
        largest = max(tree.cells.values(), default=1)
        needed = _BYTES_PER_CELL * tree.total_cells + _BYTES_PER_CELL_AT_HAND * largest
        axes = max(map(len, tree.separators.values()), default=0)
        return needed <= memory and largest < _MOST_CELLS and axes < MAX_AXES

    @staticmethod
    def seconds_to_build(tree: EliminationTree) -> float:
        per_variable = costs.SECONDS_TO_JOIN_A_VARIABLE * len(tree.order)
        return per_variable + costs.SECONDS_TO_JOIN_A_CELL * tree.total_cells

    @property
    def most_seconds(self) -> float:
        """For any one question."""
        return self._most_visits * costs.SECONDS_PER_JUNCTION_ENTRY

    @property
    def workspace_bytes(self) -> int:
        return sum(array.nbytes for array in self._work.beliefs)

    def seconds(self, given: Integers, wanted: Booleans) -> float:
        _, visits = call_without_waiting(
            kernels.mark, len(given), self._wiring, self._work, given, wanted
        )
        return visits * costs.SECONDS_PER_JUNCTION_ENTRY

    def propagate(
        self, given: Integers, log_likelihoods: Floats, wanted: Booleans, *, as_logs: bool = False
    ) -> tuple[float, Floats]:
        """Return the log total, and cells that hold the wanted posteriors until the next call."""
        arguments = self._wiring, self._priors, self._work, given, log_likelihoods, wanted, as_logs
        log_total = call_without_waiting(kernels.propagate, self._most_visits, *arguments)
        return self.log_total + log_total, self._work.beliefs.entries

    def accumulate(
        self, rows: Integers, log_likelihoods: Floats, wanted: Booleans, weights: Floats
    ) -> tuple[Floats, Floats]:
        """Return a log total for each row of evidence, and the weighted sum of the posteriors.

        Unlike the rest, any number of threads may call this at once.
        """
        work = self._workspace(CliqueBeliefs(*map(np.empty_like, self._work.beliefs)))
        sums = np.zeros(self.offsets[-1])
        circuit = (self._wiring, self._priors, work)
        arguments = *circuit, rows, log_likelihoods, wanted, weights, sums, False
        logs = call_without_waiting(kernels.accumulate, len(rows) * self._most_visits, *arguments)
        return self.log_total + logs, sums

    def _calibrate(self, entries: Floats, mode: int, budget: Budget) -> tuple[CliqueBeliefs, float]:
        wiring = self._wiring
        edges = range(len(self._wiring.parents) - 1)
        separators = np.zeros(wiring.separator_starts[-1])
        visits = self._most_visits
        work = self._workspace(CliqueBeliefs(entries, separators, np.empty(0)))
        for is_upward, nodes in ((True, edges[len(self.offsets) - 1 :]), (False, edges[::-1])):
            for node in nodes:
                budget.check_time()
                call_without_waiting(kernels.send, visits, wiring, work, node, is_upward, mode)
        log_total = float(entries[-1])
        entries -= log_total
        least = np.minimum.reduceat(np.where(entries > -np.inf, entries, 0.0), wiring.starts[:-1])
        return CliqueBeliefs(
            entries, separators - log_total, np.exp(np.maximum(least, -700))
        ), log_total

    def _workspace(self, beliefs: CliqueBeliefs) -> Workspace:
        count = len(self._wiring.parents)
        widest = np.diff(self._wiring.separator_starts).max()
        return Workspace(beliefs, np.empty(2 * widest), np.empty(count, int), np.empty(count, int))
