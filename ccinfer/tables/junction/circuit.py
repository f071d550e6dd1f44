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
from ccinfer.tables.junction.kernels import FINITE_LOG_ZERO, LOGS, MAXIMA, CliqueBeliefs, Workspace
from ccinfer.tables.junction.layout import lay_out

UNOBSERVED = -1

_BYTES_PER_CELL = 1  # every clique has a mask of its possible cells
_BYTES_PER_LARGEST_CELL = 12  # one clique at a time is laid out as a dense table
_MOST_CELLS = 2**31  # in one clique, whose indices have 32 bits
_LEAST_LOG_FLOOR = -700  # so that its exponential does not underflow


class Junction:
    """A calibrated junction tree. It takes evidence on, and gives posteriors of, its `scopes`.

    Evidence is an array of `log_likelihoods`, none above zero, and an array `given`. For each
    scope, that has the place where its likelihoods start, or `UNOBSERVED`. `wanted` marks the
    scopes whose posteriors are needed. One thread may use the tree at a time.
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
        peaks = [max(float(factor.log_values.max()), FINITE_LOG_ZERO) for factor in graph.factors]
        factors = [
            Factor(factor.scope, np.asarray(factor.log_values - peak))
            for factor, peak in zip(graph.factors, peaks, strict=True)
        ]
        graph = FactorGraph(graph.cardinalities, factors)
        self._wiring, entries = lay_out(graph, CliqueTree(graph, tree), scopes, budget)
        self._most_visits = 2 * (len(self._wiring.node_cells) + len(self._wiring.parent_cells))
        if self._wiring.starts[-2] == len(entries):  # the root has no possible cell
            raise ImpossibleEvidenceError
        self.offsets: list[int] = self._wiring.starts[: len(scopes) + 1].tolist()
        """Where each scope's cells start, and lastly their number."""
        logs, log_total = self._calibrate(entries, MAXIMA if maximize else LOGS, budget)
        self.log_total = log_total + math.fsum(peaks)
        self.log_priors = logs.entries[: self.offsets[-1]]
        """The marginals of the scopes, or their max-marginals, over the total."""
        with np.errstate(under="ignore"):
            plain = CliqueBeliefs(np.exp(logs.entries), np.exp(logs.separators), logs.floors)
        self._priors = plain, logs
        self._work = self._workspace(CliqueBeliefs(*(np.empty_like(array) for array in logs)))

    @staticmethod
    def might_fit(tree: EliminationTree, memory: float) -> bool:
        """Check a lower bound on the memory. The rest depends on how many cells are zeros."""
        largest = max(tree.cells.values(), default=1)
        needed = _BYTES_PER_CELL * tree.total_cells + _BYTES_PER_LARGEST_CELL * largest
        axes = max(map(len, tree.separators.values()), default=0)
        return needed <= memory and largest < _MOST_CELLS and axes < MAX_AXES

    @staticmethod
    def seconds_to_build(tree: EliminationTree) -> float:
        per_variable = costs.SECONDS_TO_JOIN_A_VARIABLE * len(tree.order)
        return per_variable + costs.SECONDS_TO_JOIN_A_CELL * tree.total_cells

    @property
    def most_seconds(self) -> float:
        """An upper bound on the forecast for any one question."""
        return self._most_visits * costs.SECONDS_PER_JUNCTION_ENTRY

    @property
    def workspace_bytes(self) -> int:
        return sum(array.nbytes for array in self._work.beliefs)

    def seconds(self, given: Integers, wanted: Booleans) -> float:
        """Forecast the time that `propagate` takes for this question."""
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
        circuit = self._wiring, self._priors, work
        as_logs = False
        arguments = *circuit, rows, log_likelihoods, wanted, weights, sums, as_logs
        logs = call_without_waiting(kernels.accumulate, len(rows) * self._most_visits, *arguments)
        return self.log_total + logs, sums

    def _calibrate(self, entries: Floats, mode: int, budget: Budget) -> tuple[CliqueBeliefs, float]:
        """Collect to the root and distribute again. Return normalised logs, and the log total."""
        wiring = self._wiring
        below_root = range(len(wiring.parents) - 1)
        leaf_count = len(self.offsets) - 1  # the leaves hold no factor, so they send nothing up
        separators = np.zeros(wiring.separator_starts[-1])
        visits = self._most_visits
        work = self._workspace(CliqueBeliefs(entries, separators, np.empty(0)))
        for is_upward, nodes in ((True, below_root[leaf_count:]), (False, below_root[::-1])):
            for node in nodes:
                budget.check_time()
                call_without_waiting(kernels.send, visits, wiring, work, node, is_upward, mode)
        log_total = float(entries[-1])
        entries -= log_total
        least = np.minimum.reduceat(np.where(entries > -np.inf, entries, 0.0), wiring.starts[:-1])
        floors = np.exp(np.maximum(least, _LEAST_LOG_FLOOR))
        return CliqueBeliefs(entries, separators - log_total, floors), log_total

    def _workspace(self, beliefs: CliqueBeliefs) -> Workspace:
        count = len(self._wiring.parents)
        widest = np.diff(self._wiring.separator_starts).max()
        return Workspace(beliefs, np.empty(2 * widest), np.empty(count, int), np.empty(count, int))
