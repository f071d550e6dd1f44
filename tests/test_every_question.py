"""What holds for one question holds for all: the limits, Ctrl-C, and the chosen backend."""

import contextlib
import tracemalloc
from functools import cache

import numpy as np
import pandas as pd
import pytest
from pgmpy.factors.discrete import DiscreteFactor, TabularCPD
from pgmpy.models import DynamicBayesianNetwork

from ccinfer import CollapsedCompilationInference as Infer
from ccinfer import inspection, learn_parameters
from ccinfer.backends.enumeration import EnumerationBackend
from ccinfer.compat import DBNInference
from ccinfer.engine import loop
from ccinfer.gates import Gate
from tests.engine.interrupting import interrupt_when
from tests.models import bayesian, coin, markov, network_of

pytestmark = pytest.mark.filterwarnings("ignore")


@cache
def two_layers(causes, effects):
    """With 60 causes no table fits. The evidence is all the effects."""
    rng = np.random.default_rng(0)
    tables = [(v, [], [[0.7], [0.3]]) for v in range(causes)]
    for effect in range(causes, causes + effects):
        on = rng.uniform(0.2, 0.8, 8)
        tables.append((effect, rng.permutation(causes)[:3].tolist(), [on, 1 - on]))
    return bayesian(*tables), {v: v % 2 for v in range(causes, causes + effects)}


def chains(width):
    rng, model = np.random.default_rng(0), DynamicBayesianNetwork()
    for k in range(width):
        on, parents = rng.uniform(0.2, 0.8, 8), [(f"x{j % width}", 0) for j in (k, k + 1, k + 7)]
        model.add_edges_from((parent, (f"x{k}", 1)) for parent in parents)
        model.cpds += [TabularCPD((f"x{k}", 0), 2, [[0.5], [0.5]])]
        model.cpds += [TabularCPD((f"x{k}", 1), 2, [on, 1 - on], parents, [2] * 3)]
    return model


def rows(seen):
    return pd.DataFrame([seen])


def filtering(infer, _):
    engine = DBNInference(chains(30), time_limit=infer.time_limit, memory_limit=infer.memory_limit)
    return engine.forward_inference([("x0", t) for t in range(1, 30)], {("x1", 5): 1})


QUESTIONS = {
    "fit": lambda infer, seen: infer.fit(evidence=seen),
    "query": lambda infer, seen: infer.query([0, 1], seen),
    "expectation": lambda infer, seen: infer.expectation(DiscreteFactor([0], [2], [1, 5]), seen),
    "map_query": lambda infer, seen: infer.map_query(evidence=seen),
    "marginal map_query": lambda infer, seen: infer.map_query([0, 1], seen),
    "sample": lambda infer, seen: infer.sample(10, seen),
    "predict_proba": lambda infer, seen: infer.predict_proba(rows(seen), [0]),
    "log_likelihood": lambda infer, seen: infer.log_likelihood(rows(seen)),
    "compile": lambda infer, seen: infer.compile(seen).log_partition(likelihoods={0: [1, 2]}),
    "information": lambda infer, seen: inspection.mutual_information(infer, 0, evidence=seen),
    "impact": lambda infer, seen: inspection.evidence_impact(infer, 0, seen),
    "sensitivity": lambda infer, seen: inspection.sensitivity(infer, 0, 1, seen),
    "explanations": lambda infer, seen: inspection.top_explanations(infer, 3, evidence=seen),
    "learning": lambda infer, seen: learn_parameters(infer.model, rows(seen), 1, inference=infer),
    "filtering": filtering,
}


@pytest.mark.parametrize("name", QUESTIONS)
def test_a_short_limit_and_little_memory(name, simulated_clock):
    model, seen = two_layers(60, 150)
    infer = Infer(model, time_limit=0.2, memory_limit="20M", random_state=0)
    QUESTIONS[name](infer, seen)  # so that loading the kernels does not count as memory
    infer, started = Infer(**infer.get_params()), simulated_clock.seconds
    tracemalloc.start()
    try:
        QUESTIONS[name](infer, seen)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 0 < simulated_clock.seconds - started < 4 * 0.2
    assert peak < 60 * 2**20


@pytest.mark.parametrize("name", QUESTIONS)
def test_ctrl_c_ends_the_call_and_the_next_one_works(name, monkeypatch):
    model, seen = two_layers(60, 150)
    infer = Infer(model, time_limit=0.1, random_state=0)
    usual = loop._Loop._advance
    interrupt_when(monkeypatch, lambda _: True)
    with pytest.raises(KeyboardInterrupt):
        QUESTIONS[name](infer, seen)
    assert loop._Loop._advance is usual
    assert infer.query([0], {}).values == pytest.approx([0.7, 0.3])


@pytest.mark.parametrize("name", [name for name in QUESTIONS if name != "filtering"])
def test_without_presolve_a_users_backend_answers(name):
    class Watched(EnumerationBackend):
        uses = 0

        def compiler(self, graph, tree):
            Watched.uses += 1
            return super().compiler(graph, tree)

    model, seen = two_layers(4, 5)
    QUESTIONS[name](Infer(model, backend=Watched(), presolve=False), seen)
    assert Watched.uses


def test_exact_explanations_have_no_limit_on_their_range():
    model = markov(("ab", [[1e200] * 2, [1e-200] * 2, [1e-150] * 2]), ("bc", [[1, 2], [3, 4]]))
    found = inspection.top_explanations(Infer(model, presolve=False), 3, ["a"])
    assert found.attrs["exact"]
    assert found["log_probability"].tolist() == pytest.approx(np.log([1e201, 1e-149, 1e-199]))


def test_a_wide_vote_has_an_answer_within_short_limits():
    model = network_of([*(coin(k, 0.5) for k in range(300)), Gate("y", 150, list(range(300)))])
    infer = Infer(model, time_limit=0.05, memory_limit="20M", random_state=0)
    assert infer.query(["y"]).values.sum() == pytest.approx(1)
    infer.set_params(time_limit=None, n_samples=100)
    tracemalloc.start()
    try:
        assert infer.fit(variables=["y"]).marginals_["y"].values[1] == pytest.approx(
            0.523, abs=0.15
        )
        assert tracemalloc.get_traced_memory()[1] < 170 * 2**20
    finally:
        tracemalloc.stop()


def test_many_explanations_keep_to_the_time_limit(simulated_clock):
    rng = np.random.default_rng(0)
    model = markov(*(([k, k + 1], 1 + rng.random((2, 2))) for k in range(59)))
    with contextlib.suppress(ValueError):
        assert len(inspection.top_explanations(Infer(model, time_limit=0.1), 12_000)) < 12_000
    assert simulated_clock.seconds < 0.8
