import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pgmpy.factors.discrete import TabularCPD
from pgmpy.models import DiscreteBayesianNetwork, DynamicBayesianNetwork
from sklearn.exceptions import ConvergenceWarning

from ccinfer import CollapsedCompilationInference as Infer
from ccinfer import ImpossibleEvidenceError, learn_parameters
from tests.models import bayesian, garden, random_bayesian
from tests.test_gates import plant

pytestmark = pytest.mark.filterwarnings("ignore:Entries that were zero")

EDGES = [(("x", 0), ("x", 1)), (("x", 0), ("y", 0))]
START, MOVES, READS = [[0.7], [0.3]], [[0.85, 0.25], [0.15, 0.75]], [[0.9, 0.2], [0.1, 0.8]]


def hmm(start=START, moves=MOVES, reads=READS):
    model = DynamicBayesianNetwork(EDGES)
    model.add_cpds(
        TabularCPD(("x", 0), 2, start),
        TabularCPD(("x", 1), 2, moves, [("x", 0)], [2]),
        TabularCPD(("y", 0), 2, reads, [("x", 0)], [2]),
    )
    return model


def with_gaps(rows, share):
    return rows.mask(np.random.default_rng(0).random(rows.shape) < share)


def table(model, name):
    return next(cpd for cpd in model.cpds if cpd.variable == name).get_values()


@pytest.fixture(scope="module")
def sequences():
    return with_gaps(Infer(hmm(), random_state=0).sample(3000, {("y", 9): [0, 1]}), 0.4)


def test_a_hidden_markov_model_is_recovered_from_no_cpds(sequences):
    learned = learn_parameters(DynamicBayesianNetwork(EDGES), sequences)
    assert learned.check_model()
    for name, expected in {("x", 0): START, ("x", 1): MOVES, ("y", 0): READS}.items():
        assert_allclose(table(learned, name), expected, atol=0.02)
    assert (table(learned, ("y", 0)) == table(learned, ("y", 1))).all()


def test_its_states_may_be_hidden_throughout(sequences):
    seen = sequences[[name for name in sequences.columns if name[0] == "y"]]
    start = hmm(moves=[[0.6, 0.4], [0.4, 0.6]], start=[[0.5], [0.5]])
    learned = learn_parameters(start, seen, fixed=["y"])
    assert_allclose(table(learned, ("x", 1)), MOVES, atol=0.03)
    assert (table(learned, ("y", 1)) == READS).all()


def test_complete_sequences_are_counted_over_all_slices():
    rows = pd.DataFrame(
        {("x", 0): [0], ("x", 1): [0], ("x", 2): [1], ("y", 0): [0], ("y", 1): [1], ("y", 2): [1]}
    )
    learned = learn_parameters(hmm(), rows, pseudo_counts=0, prior_rows=2)
    assert_allclose(table(learned, ("x", 1))[:, 0], np.array([1 + 1.7, 1 + 0.3]) / 4)
    assert_allclose(table(learned, ("y", 0)), [[2.8 / 4, 0.4 / 3], [1.2 / 4, 2.6 / 3]])


def test_slices_that_start_apart_stay_apart(sequences):
    model = hmm()
    model.add_cpds(TabularCPD(("y", 1), 2, [[0.6, 0.3], [0.4, 0.7]], [("x", 1)], [2]))
    learned = learn_parameters(model, sequences[:300])
    assert (table(learned, ("y", 0)) != table(learned, ("y", 1))).all()


def test_noisy_gates_are_tied_across_slices():
    rows = with_gaps(
        Infer(plant(), random_state=0).sample(3000, {("alarm", 4): [False, True]}), 0.2
    )
    gate = next(cpd for cpd in learn_parameters(plant(), rows).cpds if cpd.variable == ("p1", 1))
    assert list(gate.causes.values()) == pytest.approx([0.1, 0.9, 0.1], abs=0.03)


def test_fixed_and_prior_rows():
    rows = pd.DataFrame({"rain": ["yes"] * 6, "wet": ["no"] * 6})
    learned = learn_parameters(garden(), rows, pseudo_counts=0, fixed=["wet"], prior_rows=4)
    assert learned.get_cpds("wet") == garden().get_cpds("wet")
    assert_allclose(learned.get_cpds("rain").values, [0.68, 0.32])


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (garden(), {"fixed": ["snow"]}, "no variable 'snow'"),
        (garden(), {"fixed": "rain"}, "list of names"),
        (garden(), {"prior_rows": -1}, "prior_rows must be"),
        (DiscreteBayesianNetwork([("rain", "wet")]), {"fixed": ["wet"]}, "has no CPD"),
        (hmm(), {}, "pairs"),
    ],
)
def test_bad_arguments(model, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        learn_parameters(model, pd.DataFrame({"rain": ["yes"], "wet": ["no"]}), **options)


@pytest.mark.parametrize("zeros", [0, 0.3])
def test_chains_learn_what_the_exact_counts_do(zeros):
    model = random_bayesian(np.random.default_rng(2), 12, zeros=zeros)
    rows = with_gaps(Infer(model, random_state=0).sample(1500), 0.3)
    chains = Infer(presolve=False, method="chains", n_samples=32, random_state=0)
    with pytest.warns(ConvergenceWarning, match="counts are estimates"):
        found = [
            learn_parameters(model, rows, inference=chains.set_params(n_jobs=n)) for n in (1, 2)
        ]
    for exact, one, two in zip(
        learn_parameters(model, rows).cpds, *(x.cpds for x in found), strict=True
    ):
        assert abs(one.values - exact.values).mean() < 0.015
        assert (one.values == two.values).all()


def test_learning_a_wide_network_raises_the_held_out_likelihood():
    rng, tables = np.random.default_rng(0), []
    for child in range(220):
        parents = rng.permutation(child)[:3].tolist()
        tables.append((child, parents, rng.dirichlet([1, 1], 2 ** len(parents)).T))
    rows = Infer(model := bayesian(*tables), random_state=0).sample(1300)
    empty, chains = DiscreteBayesianNetwork(model.edges), Infer(n_samples=4, random_state=0)
    with pytest.warns(ConvergenceWarning):
        first, last = (
            learn_parameters(empty, with_gaps(rows[:1000], 0.3), n, inference=chains)
            for n in (1, 12)
        )
    scores = [Infer(own).log_likelihood(rows[1000:]).mean() for own in (first, last, model)]
    assert scores[0] + 5 < scores[1] < scores[2] < scores[1] + 3


def test_chains_report_an_impossible_row():
    model = bayesian(("a", [], [[1.0], [0.0]]), ("b", ["a"], np.eye(2)), ("c", ["b"], np.eye(2)))
    rows = pd.DataFrame({"c": [0, 1], "a": [None, None]})
    with pytest.raises(ImpossibleEvidenceError, match="Row 1"):
        learn_parameters(model, rows, inference=Infer(presolve=False, method="chains"))
