"""How gates, rows, slices and learning scale with their number, and with jobs."""

import argparse
import time
import tracemalloc
import warnings

import networkx as nx
import numpy as np
from pgmpy.factors.discrete import TabularCPD
from pgmpy.models import DiscreteBayesianNetwork, DynamicBayesianNetwork

from ccinfer import CollapsedCompilationInference as Infer
from ccinfer import learn_parameters
from ccinfer.compat import DBNInference
from ccinfer.gates import Gate, NoisyOr
from ccinfer.model.conversion import to_network

RNG = np.random.default_rng(0)


def network_of(cpds):
    model = DiscreteBayesianNetwork()  # whose own checks for cycles take quadratic time
    nx.DiGraph.add_edges_from(model, [(p, cpd.variable) for cpd in cpds for p in cpd.variables[1:]])
    model.add_nodes_from(cpd.variable for cpd in cpds)
    model.cpds = cpds
    return model


def random_cpd(child, parents):
    table = RNG.dirichlet([1, 1], 2 ** len(parents)).T
    return TabularCPD(child, 2, table, parents or None, [2] * len(parents) or None)


def wide_network(count=300):
    return network_of([random_cpd(v, RNG.permutation(v)[:4].tolist()) for v in range(count)])


def rows_of(model, count, missing):
    rows = Infer(model, random_state=0).sample(count)
    return rows.mask(RNG.random(rows.shape) < missing)


def converting(count):
    cpds = [random_cpd(v, []) for v in range(count)]
    for v in range(count, 2 * count):
        inputs = np.unique(RNG.integers(v, size=12)).tolist()
        rule = ["and", "or", 3, None][v % 4]
        cpds.append(Gate(v, rule, inputs) if rule else NoisyOr(v, dict.fromkeys(inputs, 0.5), 0.01))
    model = network_of(cpds)
    return lambda: to_network(model)


def predicting(count, n_jobs=1):
    rows = rows_of(model := wide_network(), count, 0.1)[list(range(220, 300))]
    infer = Infer(model, n_samples=200, n_jobs=n_jobs, memory_limit="200M", method="chains")
    return lambda: infer.predict_proba(rows, [9, 11, 14])


def filtering(count, chains=30):
    model, cpds = DynamicBayesianNetwork(), []
    for k in range(chains):
        parents = [(f"x{(k + offset) % chains}", 0) for offset in (-1, 0, 3)]
        families = {(f"x{k}", 0): [], (f"x{k}", 1): parents, (f"y{k}", 0): [(f"x{k}", 0)]}
        model.add_edges_from((p, child) for child, parents in families.items() for p in parents)
        cpds += map(random_cpd, families, families.values())
    model.add_cpds(*cpds)
    evidence = {(f"y{k}", t): int(RNG.integers(2)) for k in range(chains) for t in range(count)}
    infer = DBNInference(model, n_samples=30_000, memory_limit="200M")
    return lambda: infer.forward_inference([("x0", t) for t in range(count)], evidence)


def learning(count, n_jobs=1):
    rows = rows_of(model := wide_network(), count, 0.3)
    empty = DiscreteBayesianNetwork(model.edges)
    return lambda: learn_parameters(empty, rows, 12, inference=Infer(n_jobs=n_jobs), random_state=0)


def seconds(*jobs):
    """Return the better of two turns for each."""
    found = np.empty((2, len(jobs)))
    for turn, index in np.ndindex(found.shape):
        started = time.perf_counter()
        jobs[index]()
        found[turn, index] = time.perf_counter() - started
    return found.min(axis=0)


def mebibytes(job):
    tracemalloc.start()
    job()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak / 2**20


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["sizes", "jobs"], help="sizes, jobs")
    parts = parser.parse_args().parts
    warnings.simplefilter("ignore")
    for make, count in [(converting, 2000), (predicting, 50), (filtering, 50)] * ("sizes" in parts):
        jobs = make(count), make(10 * count)
        (few, many), (small, large) = seconds(*jobs), map(mebibytes, jobs)
        print(
            f"{make.__name__}, {count:,} and ten times as many: {few:.2f} s and {many:.2f} s; "
            f"{small:.0f} MiB and {large:.0f} MiB",
            flush=True,
        )
    for make, count in [(predicting, 600), (learning, 5000)] * ("jobs" in parts):
        one, two = seconds(make(count, 1), make(count, 2))
        print(f"{make.__name__}, {count:,} rows: {one:.1f} s, and {two:.1f} s with two jobs")


if __name__ == "__main__":
    main()
