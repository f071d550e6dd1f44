"""A filter that meets a rare lasting fault."""

import warnings

import numpy as np
import pytest
from pgmpy.factors.discrete import TabularCPD
from pgmpy.models import DynamicBayesianNetwork

from ccinfer.compat import DBNInference

pytestmark = pytest.mark.filterwarnings("ignore")


def wide_slices(width, slices, first=None, onset=0.0, hit=0.9):
    """Coupled chains with sensors. With `first`, also a lasting fault f with its own sensor s."""
    rng, model, cpds = np.random.default_rng(0), DynamicBayesianNetwork(), []
    for i in range(width):
        x, y, on = f"x{i}", f"y{i}", rng.uniform(0.2, 0.8, 8)
        parents = [(f"x{j % width}", 0) for j in (i, i + 1, i + 7)]
        model.add_edges_from([*((p, (x, 1)) for p in parents), ((x, 0), (y, 0))])
        cpds += [
            TabularCPD((x, 0), 2, [[0.5], [0.5]]),
            TabularCPD((x, 1), 2, [on, 1 - on], parents, [2] * 3),
            TabularCPD((y, 0), 2, [[0.6, 0.4], [0.4, 0.6]], [(x, 0)], [2]),
        ]
    evidence = {(f"y{i}", t): (i + t) % 2 for i in range(width) for t in range(slices)}
    if first is not None:
        model.add_edges_from([(("f", 0), ("f", 1)), (("f", 0), ("s", 0))])
        cpds += [
            TabularCPD(("f", 0), 2, [[1 - first], [first]]),
            TabularCPD(("f", 1), 2, [[1 - onset, 0], [onset, 1]], [("f", 0)], [2]),
            TabularCPD(("s", 0), 2, [[hit, 1 - hit], [1 - hit, hit]], [("f", 0)], [2]),
        ]
        evidence |= {("s", t): 1 for t in range(slices)}
    model.add_cpds(*cpds)
    return model, evidence


def check_filter(model, evidence, slices, **limits):
    faults = [("f", t) for t in range(slices)]
    alone = {name: state for name, state in evidence.items() if name[0] == "s"}
    prior, step = (model.get_cpds(("f", t)).get_values() for t in (0, 1))
    belief, sensor = prior.ravel(), model.get_cpds(("s", 0)).get_values()[1]
    for t in range(len(alone)):
        belief = (step @ belief if t else belief) * sensor
        belief = belief / belief.sum()
    assert belief[1] > 0.99
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found, errors = DBNInference(model, random_state=0, **limits).forward_inference(
            faults, evidence, return_std=True
        )
    got, error = found[faults[-1]].values[1], errors[faults[-1]][1]
    assert caught or abs(got - belief[1]) < 6 * error + 0.01, f"{got} +- {error}, truth {belief[1]}"


def test_filter_does_not_miss_a_rare_fault_in_silence():
    """After 20 alarms a rare fault is certain; the filter finds it, widens its error, or warns."""
    check_filter(*wide_slices(30, 20, first=1e-9, onset=1e-9), 20, n_samples=100_000)
