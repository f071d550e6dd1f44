"""`ccinfer warm-up`: put each method to work on a small model, which compiles its kernels."""

import itertools
import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from ccinfer import CollapsedCompilationInference, jit, learn_parameters
from ccinfer.backends.sdd import diagrams
from ccinfer.backends.sdd.diagrams import DiagramCompiler
from ccinfer.compat import DBNInference
from ccinfer.compiled.base import Batch, Signature
from ccinfer.formats.models import Model
from ccinfer.methods.backtracking.search import Constraints, Stack, search
from ccinfer.methods.gates.simulator import Simulator
from ccinfer.methods.metropolis.layout import Layout
from ccinfer.methods.metropolis.moves import start_anywhere
from ccinfer.methods.metropolis.population import CHAINS, Population, run
from ccinfer.model.conversion import to_network
from ccinfer.model.functions import find_functions
from ccinfer.model.record import DYNAMIC, ModelRecord
from ccinfer.reliability import minimal_cut_sets
from ccinfer.structure.elimination import eliminate
from ccinfer.structure.logic import logic_of
from ccinfer.structure.modules import Modules
from ccinfer.support.arrays import Floats
from ccinfer.support.budget import Budget
from ccinfer.support.steps import finish
from ccinfer.tables.ancestors import Ancestors
from ccinfer.tables.junction import UNOBSERVED, Junction

_EXCLUSION = np.array([[1.0, 1.0], [1.0, 0.0]])  # not both


def warm_up(*, show_progress: bool = True) -> None:
    """Run every step. The progress bar shows the name of each step's function."""
    jit.allow_waiting()
    steps = tqdm(_STEPS, file=sys.stderr, disable=not show_progress, bar_format=_BAR)
    for step in steps:
        steps.set_description_str(step.__name__.strip("_").replace("_", " "))
        with warnings.catch_warnings(action="ignore"):  # these short runs need not converge
            step()


def repeated_questions() -> None:
    """Compile the kernels that answer many small questions on one network."""
    network = to_network(_bayesian(6, parents=2, reach=3))
    graph = network.graph
    given = np.full(6, UNOBSERVED)
    flags = np.zeros(6, dtype=bool)
    junction = Junction(graph, eliminate(graph, range(6)), [(v,) for v in range(6)], Budget())
    junction.seconds(given, flags)
    junction.propagate(given, np.zeros(2), flags)
    junction.accumulate(given[None], np.zeros(2), flags, np.ones(1))
    Ancestors(network).marginal(given, flags, 5, np.inf)


def _tables() -> None:
    _estimator(_markov(_grid(19))).fit()
    _estimator(_markov(_grid(19)), memory_limit="8M", n_samples=200).fit(variables=[0, 1])
    _estimator(_markov(itertools.combinations(range(25), 2))).fit()


def _circuits() -> None:
    for policy in ("cutset", "min_entropy"):
        for states in (2, 3):
            options = {"presolve": False, "size_limit": 300, "n_samples": 64, "policy": policy}
            _estimator(_markov(_grid(6), states), **options).fit()
    extreme = _markov(_grid(8), table=np.array([[1.0, 1e-300], [1e-300, 1.0]]))  # needs logs
    _estimator(extreme, presolve=False, size_limit=300, n_samples=2, policy="farthest").fit()


def _collapsed_sampling() -> None:
    for backend in ("sdd", "table"):
        options = {"method": "collapsed", "backend": backend, "size_limit": 20_000}
        _estimator(_markov(_grid(14)), presolve=False, n_samples=1000, **options).fit()
    _estimator(_markov(_grid(6)), presolve=False, size_limit=300, n_samples=64).sample(4)


def _markov_chains() -> None:
    matching = _markov(itertools.combinations(range(5), 2), table=1 - np.eye(5))
    grids = _markov(_grid(8)), _markov(_grid(5), 3)
    for model in (*grids, matching, _bayesian(60, parents=3, reach=60)):
        infer = _estimator(model, presolve=False, method="chains", n_samples=1000)
        infer.fit(variables=[0, 1]).fit().sample(4)


def _beliefs_and_modes() -> None:
    for model in (
        _markov(itertools.combinations(range(60), 2)),
        _bayesian(150, parents=3, reach=150, is_logic=True),
    ):
        _estimator(model, presolve=False, n_samples=6000).fit()


def _search() -> None:
    for states in (2, 3):
        model = _markov(itertools.combinations(range(40), 2), states)
        _estimator(model, n_samples=20).map_query()


def _logic() -> None:
    infer = _estimator(_markov(itertools.combinations(range(50), 2), table=_EXCLUSION))
    infer.fit().sample(4)


def _gates() -> None:
    network = to_network(_bayesian(30, parents=3, reach=30, is_logic=True))
    logic = logic_of(network.graph, range(30))
    signature = Signature(network.graph, (), [(29,)])
    gates = Modules(logic, logic.cells((29,)))
    diagram = finish(DiagramCompiler(gates, 2**24).run(), Budget())
    compiled = diagrams.lower(gates, diagram, signature, Budget())
    compiled.gradient(Batch.single(), Budget())
    compiled.sample(Batch.single(), np.zeros(1, int), np.random.default_rng(0), Budget())
    next(compiled.best(Batch.single(), 1, Budget()))
    simulator = Simulator(gates)
    simulator.hits([simulator.probabilities], 1, np.random.default_rng(0))


def _cut_sets() -> None:
    minimal_cut_sets(_estimator(_bayesian(3, parents=0, reach=0)), 2)


def _free_variables() -> None:
    graph = to_network(_bayesian(12, parents=3, reach=6, is_logic=True)).graph
    layout = Layout.of(find_functions(graph, None), [])
    rng = np.random.default_rng(0)
    states = np.zeros(12, np.int64)
    start_anywhere(layout, states, 0.5, 1, 1, 0)
    population = Population.start(layout, np.tile(states, (CHAINS, 1)))
    plan = population.plan(layout)
    population = population.plus([run(layout, plan, states, 1, 1, 0, Budget())] * CHAINS)
    population.in_next_epoch(layout, plan, states[None], 1.0, rng)[0].plan(layout)
    constraints = Constraints.of(graph.flat)
    search(constraints, Stack.start(constraints), np.empty((1, 12), np.int32), 1)


def _rows_and_learning() -> None:
    model = _bayesian(12, parents=2, reach=4)
    cells = [[0, 1], [1, None], [None, 0], [1, 1]]
    infer = _estimator(model, method="chains", presolve=False, n_samples=32)
    rows = pd.DataFrame(cells, columns=[10, 11])
    infer.predict_proba(rows, [0])
    learn_parameters(model, rows, max_iter=1, inference=infer)


def _particles() -> None:
    names = [("x", 0), ("x", 1)]
    flip = np.array([[0.9, 0.2], [0.1, 0.8]])
    model = ModelRecord(DYNAMIC, names, [range(2)] * 2, [([0], flip[:, 0]), ([1, 0], flip)]).build()
    filtering = DBNInference(model, method="chains", presolve=False, n_samples=1024)
    filtering.forward_inference([("x", 1), ("x", 2)])
    learn_parameters(model, [pd.DataFrame({"x": [0, None, 1]})], max_iter=1)


def _estimator(model: Model, **options: Any) -> CollapsedCompilationInference:
    return CollapsedCompilationInference(model, random_state=0, **options)


def _grid(side: int) -> list[tuple[int, int]]:
    """Return the edges of a square grid."""
    cells = range(side * side)
    across = [(cell, cell + 1) for cell in cells if (cell + 1) % side]
    return [*across, *((cell, cell + side) for cell in cells[:-side])]


def _markov(edges: Iterable[Sequence[int]], states: int = 2, table: Floats | None = None) -> Model:
    """Build a pairwise Markov network with `table` on every edge, or else with random tables."""
    rng = np.random.default_rng(0)
    pairs = list(edges)
    if table is None:
        tables = [(pair, rng.uniform(0.5, 2, (states, states))) for pair in pairs]
    else:
        tables = [(pair, table) for pair in pairs]
        states = len(table)
    count = 1 + max(map(max, pairs))
    record = ModelRecord("DiscreteMarkovNetwork", range(count), [range(states)] * count, tables)
    return record.build()


def _bayesian(count: int, parents: int, reach: int, *, is_logic: bool = False) -> Model:
    """Build a random binary network, whose nodes have parents among the `reach` before them.

    With `is_logic`, the last two thirds of the nodes are deterministic.
    """
    rng = np.random.default_rng(0)
    tables = []
    for child in range(count):
        earlier = rng.permutation(range(max(0, child - reach), child))[:parents].tolist()
        is_gate = is_logic and child > count // 3
        probabilities = rng.random([2] * len(earlier))
        if is_gate:
            probabilities = probabilities.round()
        tables.append(([child, *earlier], np.array([probabilities, 1 - probabilities])))
    return ModelRecord("DiscreteBayesianNetwork", range(count), [range(2)] * count, tables).build()


_BAR = "{desc}: {percentage:3.0f}%|{bar}| {n}/{total} [{elapsed}]"
_STEPS: list[Callable[[], None]] = [
    repeated_questions,
    _tables,
    _circuits,
    _collapsed_sampling,
    _markov_chains,
    _beliefs_and_modes,
    _search,
    _logic,
    _gates,
    _cut_sets,
    _free_variables,
    _rows_and_learning,
    _particles,
]
