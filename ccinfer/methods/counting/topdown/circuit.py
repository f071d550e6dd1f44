"""A decision-DNNF, with the passes that count, find marginals and draw."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ccinfer.jit import inner_kernel, kernel
from ccinfer.support.arrays import Booleans, Floats, Integers

_LEAST_FLOW = 1e-300  # zero would mean impossible
_BATCH_LITERALS = 2**24


def packed(literals: Iterable[int]) -> Integers:
    """Convert from DIMACS."""
    numbers = np.fromiter(literals, np.int64)
    return 2 * (abs(numbers) - 1) + (numbers > 0)


class Circuit(NamedTuple):
    """A node is the sum of two branches, and a branch is the product of its edges, or else zero."""

    ends: Integers
    """Where each branch of each node ends among the edges. Nodes run from 1 to the root."""
    edges: Integers
    """A literal, or the number of literals plus a free variable, or minus a node."""
    log_weights: Floats

    def weigh(self, given: Iterable[int]) -> tuple[float, Floats]:
        """Return the log weight of the models that have some literals, and each literal's chance
        among those. Here literals are as in DIMACS, so a negative one indexes from the end.
        """
        weights = self.log_weights.copy()
        weights[packed(given) ^ 1] = -np.inf
        logs = _upward(self.ends, self.edges, weights)
        chances = _downward(self.ends, self.edges, weights, logs)
        return float(np.logaddexp(*logs[-1])), np.r_[0.0, chances[1::2], chances[-2::-2]]

    def draw(self, count: int, groups: Iterable[list[int]], rng: np.random.Generator) -> Integers:
        """Draw models, and tell for each group of DIMACS literals which one is true in each."""
        logs = _upward(self.ends, self.edges, self.log_weights)
        literals = [packed(group) for group in groups]
        picks = np.empty((len(literals), count), np.int32)
        for start in range(0, count, step := 1 + _BATCH_LITERALS // len(self.log_weights)):
            models = np.zeros((min(step, count - start), len(self.log_weights)), dtype=bool)
            _draw(self.ends, self.edges, self.log_weights, logs, rng, models)
            for row, own in zip(picks, literals, strict=True):
                row[start : start + step] = models[:, own].argmax(axis=1)
        return picks


@kernel
def _upward(ends: Integers, edges: Integers, weights: Floats) -> Floats:
    """Return the log weight of every branch."""
    logs, totals = np.empty((len(ends), 2)), np.empty(len(ends))
    for node in range(1, len(ends)):
        for branch in range(2):
            first, last = _span(ends, node, branch)
            total = 0.0 if last > first else -np.inf
            for index in range(first, last):
                edge, false = edges[index], 2 * (edges[index] - len(weights))
                if edge < 0:
                    total += totals[-edge]
                elif false < 0:
                    total += weights[edge]
                else:
                    total += np.logaddexp(weights[false], weights[false + 1])
            logs[node, branch] = total
        totals[node] = np.logaddexp(logs[node, 0], logs[node, 1])
    return logs


@kernel
def _downward(ends: Integers, edges: Integers, weights: Floats, logs: Floats) -> Floats:
    """Return the chance of every literal."""
    flows, chances = np.zeros(len(ends)), np.zeros(len(weights))
    flows[-1] = 1.0
    for node in range(len(ends) - 1, 0, -1):
        for branch in range(2):
            flow = _share(flows[node], logs[node, branch], logs[node, 1 - branch])
            first, last = _span(ends, node, branch)
            for index in range(first, last if flow > 0 else first):
                edge, false = edges[index], 2 * (edges[index] - len(weights))
                if edge < 0:
                    flows[-edge] += flow
                elif false < 0:
                    chances[edge] += flow
                else:
                    chances[false] += _share(flow, weights[false], weights[false + 1])
                    chances[false + 1] += _share(flow, weights[false + 1], weights[false])
    return chances


@kernel
def _draw(
    ends: Integers,
    edges: Integers,
    weights: Floats,
    logs: Floats,
    rng: np.random.Generator,
    models: Booleans,
) -> None:
    waiting = np.empty(len(weights), np.int64)
    for model in models:
        waiting[0], height = len(ends) - 1, 1
        while height:
            node, height = waiting[height - 1], height - 1
            branch = int(rng.random() >= _share(1.0, logs[node, 0], logs[node, 1]))
            first, last = _span(ends, node, branch)
            for index in range(first, last):
                edge, false = edges[index], 2 * (edges[index] - len(weights))
                if edge < 0:
                    waiting[height], height = -edge, height + 1
                elif false < 0:
                    model[edge] = True
                else:
                    is_true = rng.random() >= _share(1.0, weights[false], weights[false + 1])
                    model[false + is_true] = True


@inner_kernel
def _span(ends: Integers, node: int, branch: int) -> tuple[int, int]:
    return ends[node, 0] if branch else ends[node - 1, 1], ends[node, branch]


@inner_kernel
def _share(whole: float, own_log: float, other_log: float) -> float:
    if whole == 0 or own_log == -np.inf:
        return 0.0
    return float(max(whole / (1 + np.exp(other_log - own_log)), _LEAST_FLOW))
