"""Filter and smooth every slice of a dynamic network, against a plain forward-backward pass."""

import time

import numpy as np
from pgmpy.factors.discrete import TabularCPD
from pgmpy.models import DynamicBayesianNetwork

from ccinfer.compat import DBNInference

PARENTS = {"a": "", "b": "a", "c": "b", "x": "ab", "y": "c"}  # a, b and c also follow their past


def network(rng):
    model, tables = DynamicBayesianNetwork(), {}
    for name, within in PARENTS.items():
        for t in (0, 1):
            parents = [(parent, t) for parent in within] + [(name, 0)] * (t and name in "abc")
            model.add_edges_from((parent, (name, t)) for parent in parents)
            table = tables[name, t] = rng.dirichlet([1] * 3, [3] * len(parents))
            given = (parents, [3] * len(parents)) if parents else ()
            model.cpds.append(TabularCPD((name, t), 3, table.reshape(-1, 3).T, *given))
    return model, tables


def forward_backward(tables, xs, ys):
    """Return filtered and smoothed marginals of b, from matrices over the 27 hidden states."""
    first = np.einsum("a,ab,bc->abc", *(tables[name, 0] for name in "abc")).ravel()
    move = np.einsum("ia,ajb,bkc->ijkabc", *(tables[name, 1] for name in "abc")).reshape(27, 27)
    seen = [
        (tables["x", min(t, 1)][:, :, x, None] * tables["y", min(t, 1)][:, y]).ravel()
        for t, (x, y) in enumerate(zip(xs, ys, strict=True))
    ]
    forward, backward = np.empty((len(xs), 27)), np.ones((len(xs), 27))
    for t in range(len(xs)):
        forward[t] = (forward[t - 1] @ move if t else first) * seen[t]
        forward[t] /= forward[t].sum()
    for t in reversed(range(len(xs) - 1)):
        backward[t] = move @ (seen[t + 1] * backward[t + 1])
        backward[t] /= backward[t].sum()
    sums = (
        beliefs.reshape(-1, 3, 3, 3).sum(axis=(1, 3)) for beliefs in (forward, forward * backward)
    )
    return [table / table.sum(axis=1, keepdims=True) for table in sums]


def timed(function, *arguments):
    started = time.perf_counter()
    return function(*arguments), time.perf_counter() - started


def main():
    model, tables = network(rng := np.random.default_rng(0))
    for slices in (1_000, 10_000):
        xs, ys = rng.integers(3, size=(2, slices)).tolist()
        evidence = {(v, t): s for v, seen in (("x", xs), ("y", ys)) for t, s in enumerate(seen)}
        hidden = [(name, t) for name in "abc" for t in range(slices)]
        methods = ("forward_inference", "backward_inference")
        for method, truth in zip(methods, forward_backward(tables, xs, ys), strict=True):
            runs = [timed(getattr(DBNInference(model), method), hidden, evidence) for _ in range(3)]
            found, seconds = min(runs, key=lambda run: run[1])
            error = abs(np.array([found["b", t].values for t in range(slices)]) - truth).max()
            print(f"{method}, {slices:,} slices: {seconds:.2f} s, largest error {error:.0e}")


if __name__ == "__main__":
    main()
