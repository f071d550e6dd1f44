"""Error against time on models too wide for tables, beside Gibbs sampling and loopy BP.

A folder holds X.uai with X.uai.evid and X.uai.MAR. If that answer was itself sampled, a second,
independent one in X.uai.MAR2 lets their noise cancel.
"""

import argparse
import time
import warnings
from collections import defaultdict
from pathlib import Path

import instances
import numba
import numpy as np
from scipy.special import logsumexp

from ccinfer import CollapsedCompilationInference, read_model
from ccinfer.model.conversion import to_network


@numba.njit
def sweep(flat, holders, states, sums, count):
    """Single-site Gibbs sampling, which adds up each conditional and not only the state drawn."""
    probabilities = np.empty(sums.shape[1])
    for _ in range(count):
        for v, size in enumerate(flat.sizes):
            probabilities[:] = 0.0
            for factor in holders.items[holders.starts[v] : holders.starts[v + 1]]:
                cell, stride = flat.table_starts[factor], 0
                for k in range(flat.scopes.starts[factor], flat.scopes.starts[factor + 1]):
                    if flat.scopes.items[k] == v:
                        stride = flat.strides[k]
                    else:
                        cell += flat.strides[k] * states[flat.scopes.items[k]]
                for state in range(size):
                    probabilities[state] += max(flat.logs[cell + state * stride], -50.0)
            top, total = probabilities[:size].max(), 0.0
            for state in range(size):
                probabilities[state] = np.exp(probabilities[state] - top)
                total += probabilities[state]
            level = total * np.random.random()  # noqa: NPY002
            for state in range(size):
                sums[v, state] += probabilities[state] / total
                states[v] = state if level > 0 else states[v]
                level -= probabilities[state]


def gibbs(graph, seconds):
    flat, holders = graph.flat, graph.flat.factors_of(len(graph.factors))
    states, sums = np.zeros(len(flat.sizes), int), np.zeros((len(flat.sizes), flat.sizes.max()))
    sweep(flat, holders, states, sums, 1)
    for share in (0.05, 0.95):  # the first is the burn-in
        sums[:], deadline = 0, time.monotonic() + share * seconds
        while time.monotonic() < deadline:
            sweep(flat, holders, states, sums, 5)
    return sums / sums.sum(axis=1, keepdims=True)


class SameShape:
    """Factors of one shape, whose messages are updated together."""

    def __init__(self, factors, place):
        self.scopes = np.array([[place[v] for v in factor.scope] for factor in factors]).T
        self.tables = np.maximum([factor.log_values for factor in factors], -50.0)
        self.messages = [np.zeros((len(factors), size)) for size in self.tables.shape[1:]]

    def update(self, beliefs):
        """Move each log message, and the log beliefs with it, half of the way to its new value."""
        axes = range(1, self.tables.ndim)
        other_axes = [tuple(other for other in axes if other != axis) for axis in axes]
        incoming = [
            beliefs[variables, : message.shape[1]] - message
            for variables, message in zip(self.scopes, self.messages, strict=True)
        ]
        joint = self.tables + sum(map(np.expand_dims, incoming, other_axes))
        for k, message in enumerate(self.messages):
            new = logsumexp(joint, other_axes[k]) - incoming[k]
            change = (new - new.max(axis=1, keepdims=True) - message) / 2
            message += change
            np.add.at(beliefs[:, : message.shape[1]], self.scopes[k], change)


def loopy_bp(graph, sweeps=200):
    place = {variable: k for k, variable in enumerate(graph.cardinalities)}
    by_shape = defaultdict(list)
    for factor in graph.factors:
        if factor.scope:
            by_shape[factor.log_values.shape].append(factor)
    groups = [SameShape(factors, place) for factors in by_shape.values()]
    sizes = graph.flat.sizes
    beliefs = np.where(np.arange(sizes.max()) < sizes[:, None], 0.0, -np.inf)
    for _ in range(sweeps):
        for group in groups:
            group.update(beliefs)
    return np.exp(beliefs - logsumexp(beliefs, 1, keepdims=True))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", type=Path, nargs="+", metavar="X.uai")
    parser.add_argument("--seconds", type=float, nargs="+", default=[1, 4, 16])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for path in arguments.models:
        print(f"| {path.stem} |", " | ".join(compare(path, arguments.seconds)), "|", flush=True)


def compare(path, times):
    model, evidence = read_model(path), instances.evidence_of(path)
    graph, first = to_network(model).graph.condition(evidence), instances.marginals_of(path)
    second = instances.marginals_of(path, ".MAR2") or first

    def error(rows):
        gaps = [
            (np.sqrt(p[: len(first[v])]) - np.sqrt(first[v]))
            @ (np.sqrt(p[: len(first[v])]) - np.sqrt(second[v]))
            for v, p in zip(graph.cardinalities, rows, strict=True)
        ]
        return f"{np.sqrt(max(np.mean(gaps) / 2, 0)):.1e}"

    CollapsedCompilationInference(model, time_limit=times[0]).fit(evidence=evidence)  # to warm up
    for seconds in times:
        infer = CollapsedCompilationInference(model, time_limit=seconds, random_state=0)
        marginals = infer.fit(evidence=evidence).marginals_
        yield error(marginals[v].values for v in graph.cardinalities)
    yield from (error(gibbs(graph, seconds)) for seconds in times)
    yield error(loopy_bp(graph))


if __name__ == "__main__":
    main()
