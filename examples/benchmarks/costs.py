"""Measure the cost model in ccinfer/support/costs.py again.

Each row runs one kind of work, and gives the factor by which the constants that price it should
be multiplied on this machine. Plans need them to be right only within a factor of about two.
"""

import time
import warnings

import families
import numpy as np
from pgmpy.factors.discrete import DiscreteFactor

from ccinfer import CollapsedCompilationInference
from ccinfer.backends.sdd import SddBackend
from ccinfer.backends.table import TableBackend
from ccinfer.backends.topdown import Compiler
from ccinfer.compiled.base import Batch
from ccinfer.compiled.request import blueprint_for
from ccinfer.model.conversion import to_network
from ccinfer.model.question import Evidence, Question, pose
from ccinfer.structure.annealing import anneal
from ccinfer.structure.cutsets import tree_without
from ccinfer.structure.formula import Formula
from ccinfer.structure.heuristics import greedy_order, min_fill
from ccinfer.support import costs
from ccinfer.support.budget import Budget


def glass(side):
    return families.FAMILIES["spin_glass"](side, np.random.default_rng(0))[0]


def blueprint(side, cutset=()):
    problem = pose(to_network(glass(side)), Question(Evidence()))
    return blueprint_for(problem, tree_without(problem.graph, cutset), cutset)


def ordering():
    graph = blueprint(40).graph
    forecast = costs.SECONDS_TO_ORDER_A_VARIABLE * len(graph.cardinalities)
    return lambda: greedy_order(graph, min_fill, 2.0**40) and forecast


def annealing():
    plan, moves = blueprint(20), 3e6
    forecast = moves / costs.ANNEALING_MOVES_PER_SECOND
    return lambda: anneal(plan.graph, plan.tree, moves, 2.5, 0) and forecast


def compiling():
    plan = blueprint(10, (45,))
    return lambda: SddBackend().share(plan, Budget()).size * costs.SDD.compile_seconds_per_edge


def counting(backend, side, rows):
    circuit = backend.share(blueprint(side, (45,)), Budget())
    states = np.zeros((rows, 1), dtype=np.int32)
    return lambda: circuit.gradient(Batch(states), Budget()) and rows * circuit.seconds_per_row


def compiling_clauses():
    """Try to count the independent sets of a grid."""
    pairs = [factor.scope for factor in blueprint(30).graph.factors if len(factor.scope) == 2]
    model = families.markov([DiscreteFactor(pair, [2, 2], [1, 1, 1, 0]) for pair in pairs])
    formula = Formula(to_network(model).graph)

    def run():
        compiler = Compiler(formula, budget := Budget(1e9, seconds=1))
        compiler.run(budget)
        return compiler.seconds

    return run


def working(side=30, **options):
    """Time the rounds of a method, after its planning."""
    infer = CollapsedCompilationInference(glass(side), presolve=False, time_limit=2, **options)
    infer.fit()

    def go_on():
        before = infer._work.seconds
        return infer.partial_fit(time_limit=1)._work.seconds - before

    return go_on


WORK = {
    "SECONDS_TO_ORDER_A_VARIABLE": ordering,
    "1 / ANNEALING_MOVES_PER_SECOND": annealing,
    "dense tables": lambda: counting(TableBackend(), 16, 1),
    "SDD.compile_seconds_per_edge": compiling,
    "SECONDS_PER_SDD_PAIR, _WEIGHT": lambda: counting(SddBackend(), 10, 1024),
    "SECONDS_PER_COUNTING_STEP": compiling_clauses,
    "the collapsed sampler": lambda: working(size_limit=1),
    "chains": lambda: working(method="chains"),
    "online sampling": lambda: working(10, policy="min_entropy", size_limit=300),
}


def main():
    warnings.simplefilter("ignore")
    for name, prepare in WORK.items():
        run, ratios = prepare(), []
        for _ in range(4):  # the first may compile a kernel
            started, forecast = time.perf_counter(), run()
            ratios.append((time.perf_counter() - started) / max(forecast, 1e-9))
        print(f"{name:35} {np.median(ratios[1:]):5.2f}", flush=True)


if __name__ == "__main__":
    main()
