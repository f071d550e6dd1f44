"""Dynamic networks. The truth is the unrolled network, or a plain forward-backward pass."""

import itertools
import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pgmpy.factors.discrete import TabularCPD
from pgmpy.models import DynamicBayesianNetwork
from sklearn.exceptions import ConvergenceWarning

from ccinfer import CollapsedCompilationInference as Infer
from ccinfer import ImpossibleEvidenceError, read_model
from ccinfer.cli import main
from ccinfer.compat import DBNInference
from tests.models import Truth, bayesian


def dynamic(tables, states=None):
    model = DynamicBayesianNetwork()
    for node in dict.fromkeys(v[0] for v, _, _ in tables):
        model.add_node(node)
    model.add_edges_from((parent, v) for v, parents, _ in tables for parent in parents)
    model.cpds = [cpd for cpd in bayesian(*tables, states=states).cpds if cpd.variable in model]
    return model


def random_tables(rng, width=3, zeros=0.2):
    sizes, tables = rng.choice([2, 2, 3], width), []
    for v in range(width):
        within = [u for u in range(v) if rng.random() < 0.5]
        past = [(u, 0) for u in range(width) if rng.random() < 0.4]
        for t in (0, 1):
            parents = [(u, t) for u in within] + past * t
            table = rng.random((sizes[v], math.prod(sizes[u] for u, _ in parents)))
            table[1:] *= rng.random(table[1:].shape) > zeros
            table = table / table.sum(axis=0) if parents or not t else tables[-1][2]
            tables.append(((v, t), parents, table))
    return tables


def unrolled(tables, slices):
    later = {v: (parents, table) for (v, t), parents, table in sorted(tables, key=lambda x: x[0])}
    rest = [
        ((v, t), [(u, t - 1 + s) for u, s in parents], table)
        for t in range(1, slices)
        for v, (parents, table) in later.items()
    ]
    return bayesian(*(table for table in tables if table[0][1] == 0), *rest)


def weather():
    return [
        (("rain", 0), [], [[0.2], [0.8]]),
        (("rain", 1), [("rain", 0)], [[0.9, 0.3], [0.1, 0.7]]),
        *((("wet", t), [("rain", t)], [[1.0, 0.4], [0.0, 0.6]]) for t in (0, 1)),
    ]


@pytest.mark.parametrize("seed", range(40))
def test_filtering_and_smoothing_agree_with_the_unrolled_network(seed):
    tables = random_tables(rng := np.random.default_rng(seed))
    whole, names = unrolled(tables, 4), list(itertools.product(range(3), range(4)))
    evidence = {name: int(rng.integers(2)) for name in names if rng.random() < 0.3}
    free = [name for name in names if name not in evidence]
    model, truth = dynamic(tables), Truth(whole, evidence)
    infer = DBNInference(model, presolve=seed % 8 > 0, backend="table")
    if not truth.total:
        with pytest.raises(ImpossibleEvidenceError):
            infer.query(free, evidence)
        return
    smoothed, filtered = infer.query(free, evidence), infer.forward_inference(free, evidence)
    for name in free:
        past = Truth(whole, {v: state for v, state in evidence.items() if v[1] <= name[1]})
        assert_allclose(smoothed[name].values, truth.posterior(name), atol=1e-12)
        assert_allclose(filtered[name].values, past.posterior(name), atol=1e-12)
    assert Infer(model).fit(evidence=evidence).log_partition_ == pytest.approx(
        math.log(truth.total), abs=1e-9
    )
    pair = free[0], free[-1]
    assert_allclose(Infer(model).query(pair, evidence).values, truth.posterior(*pair), atol=1e-12)
    assert Infer(model).map_query(pair, evidence) == Infer(whole).map_query(pair, evidence)


def test_a_state_comes_back_from_far_below_the_range_of_floats():
    tables = weather()
    tables[1] = ("rain", 1), [("rain", 0)], np.eye(2)
    tables[2:] = [(("wet", t), [("rain", t)], [[0.9, 0.1], [0.1, 0.9]]) for t in (0, 1)]
    infer, evidence = DBNInference(dynamic(tables)), {("wet", t): t // 1000 for t in range(2000)}
    assert_allclose(
        infer.forward_inference([("rain", 1999)], evidence)["rain", 1999].values, [0.2, 0.8]
    )
    assert_allclose(infer.query([("rain", 700)], evidence)["rain", 700].values, [0.2, 0.8])
    assert infer.inference.log_partition_ == pytest.approx(1000 * math.log(0.09))


def test_a_fitted_estimate_reaches_later_slices_and_is_saved_whole(tmp_path):
    infer = Infer(dynamic(weather(), ["yes", "no"])).fit(evidence={("wet", 2): "no"})
    infer.save(tmp_path / "saved")
    for twin in (infer, Infer.load(tmp_path / "saved"), pickle.loads(pickle.dumps(infer))):
        assert len(twin.partial_fit(twin.model).marginals_) == 6
        assert_allclose(twin.query([("rain", 4)]).values, [0.48, 0.52])
        assert_allclose(twin.query([("rain", 4)], do={("rain", 3): "yes"}).values, [0.9, 0.1])
        assert_allclose(twin.confidence_interval(("rain", 3))[0], [0.3, 0.7])
    assert isinstance(Infer.load(tmp_path / "saved").model, DynamicBayesianNetwork)


def test_slices_too_wide_for_tables_get_an_estimate():
    noisy = 0.3 + 0.4 * np.indices([2] * 5).reshape(5, -1).mean(axis=0)
    tables = [((v, 0), [], [[0.5], [0.5]]) for v in range(50)]
    tables += [
        ((v, 1), [((v + k * k) % 50, 0) for k in range(5)], [noisy, 1 - noisy]) for v in range(50)
    ]
    infer = DBNInference(dynamic(tables), n_samples=500, random_state=0)
    with pytest.warns(ConvergenceWarning, match="is an estimate"):
        found = infer.forward_inference([(0, 12)], {(1, 13): 0})
    assert_allclose(found[0, 12].values, 0.5, atol=0.02)


@pytest.mark.parametrize(
    ("variable", "message"),
    [
        (("rain", -1), "negative"),
        ("rain", "pairs"),
        (("rain", 1.5), "pairs"),
        (("snow", 3), "no variable"),
        (("rain", 10**9), "over the limit"),
    ],
)
def test_a_bad_variable(variable, message):
    with pytest.raises(ValueError, match=message):
        Infer(dynamic(weather())).query([variable])


def test_a_missing_cpd():
    model = dynamic(weather())
    whole = list(model.cpds)
    model.cpds = [cpd for cpd in whole if cpd.variable != ("rain", 1)]
    with pytest.raises(ValueError, match=r"\('rain', 1\) has no CPD"):
        DBNInference(model)
    model.cpds = whole[:-1]
    model.add_cpds(TabularCPD(("wet", 1), 3, np.full((3, 2), 1 / 3), [("rain", 1)], [2]))
    with pytest.raises(ValueError, match="states"):
        DBNInference(model)


XDSL = """<smile version="1.0" id="n"><nodes>
<cpt id="place"><state id="coast"/><state id="desert"/><probabilities>0.5 0.5</probabilities></cpt>
<cpt id="rain" dynamic="plate"><state id="yes"/><state id="no"/><parents>place</parents>
<probabilities>0.6 0.4 0.1 0.9</probabilities></cpt></nodes>
<dynamic numslices="3"><cpt id="rain" order="1"><parents>rain</parents>
<probabilities>0.8 0.2 0.4 0.6 0.3 0.7 0 1</probabilities></cpt></dynamic></smile>"""


def test_xdsl_time_arcs_come_after_the_usual_parents(tmp_path, capsys):
    (path := tmp_path / "m.xdsl").write_text(XDSL)
    found = Infer(read_model(path)).query([("rain", 2)], {("place", 0): "coast"})
    assert found.values[0] == pytest.approx(0.656)
    assert main(["query", str(path), "rain@3", "--evidence", "place@0=desert"]) == 0
    assert "0.002700" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('order="1"', 'order="2"', "more than one step"),
        ('"plate"', '"terminal"', "first or the last time"),
        ("<parents>rain", "<parents>place", "leave the plate"),
        ("0 1<", "0 2<", "misses 1"),
    ],
)
def test_xdsl_that_two_slices_cannot_hold(tmp_path, old, new, message):
    (path := tmp_path / "m.xdsl").write_text(XDSL.replace(old, new))
    with pytest.raises(ValueError, match=message):
        read_model(path)
