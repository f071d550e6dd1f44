import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from ccinfer import CollapsedCompilationInference, ImpossibleEvidenceError
from ccinfer.questions import explanation
from tests.models import Truth, ising_clique, markov, random_case

Infer = CollapsedCompilationInference
TINY = {"presolve": False, "size_limit": 6, "n_samples": 10**6}


def log_value(model, states):
    return sum(np.log(f.values[tuple(states[v] for v in f.variables)]) for f in model.factors)


def assert_maximal(seed, share, **options):
    model, evidence = random_case(seed)
    truth, infer = Truth(model, evidence), Infer(model, **options)
    free = [name for name in model.nodes if name not in evidence]
    wanted = free[: max(1, int(share * len(free)))]
    if truth.total == 0:
        with pytest.raises(ImpossibleEvidenceError):
            infer.map_query(wanted, evidence)
        return
    found, joint = (
        infer.map_query(wanted if share < 1 else None, evidence),
        truth.posterior(*wanted),
    )
    assert infer.is_exact_
    assert list(found) == wanted
    assert joint[tuple(found.values())] == pytest.approx(joint.max())


@pytest.mark.parametrize("options", [{}, TINY], ids=["presolve", "search"])
@pytest.mark.parametrize(("share", "joint"), [(1, 0), (0.5, 0), (0.5, 1024)])
def test_the_answer_is_a_maximum_of_the_true_posterior(options, share, joint, monkeypatch):
    monkeypatch.setattr(explanation, "_SMALL_JOINT", joint)
    for seed in range(60):
        assert_maximal(seed, share, **options)


def test_marginal_map_when_the_others_are_summed_out_for_each_sample(monkeypatch):
    monkeypatch.setattr(explanation, "_SMALL_JOINT", 0)
    monkeypatch.setattr(explanation, "reduced_to_focus", lambda *_: None)
    for seed in range(60):
        assert_maximal(seed, 0.5)


def test_marginal_map_sums_before_it_maximises():
    infer = Infer(markov(("AB", [[4, 0, 0], [2, 2, 2]])))
    assert (infer.map_query(["A"]), infer.map_query()) == ({"A": 1}, {"A": 0, "B": 0})


def test_a_hidden_chain_under_sixty_wanted_variables_builds_no_joint():
    chain = [([f"h{k}", f"h{k + 1}"], [[9, 1], [1, 9]]) for k in range(59)]
    model = markov(*chain, *(([f"h{k}", k], [[3, 1], [1, 3]]) for k in range(60)), (["h0"], [1, 2]))
    with pytest.warns(ConvergenceWarning, match="not proven"):
        found = Infer(model, n_samples=20, random_state=0).map_query(list(range(60)))
    assert found == dict.fromkeys(range(60), 1)


def test_a_projection_is_never_called_exact():
    infer = Infer(ising_clique(60, coupling=1, attractive=True), n_samples=100, random_state=0)
    with pytest.warns(ConvergenceWarning, match="not proven"):
        found = infer.map_query(list(range(15)))
    assert len(set(found.values())) == 1
    assert not infer.is_exact_


@pytest.mark.parametrize("fitted", [False, True])
def test_the_best_so_far_is_reported_as_such_and_never_gets_worse(fitted):
    model = ising_clique(22)
    infer = Infer(model, presolve=False, size_limit=1, n_samples=1, random_state=0)
    if fitted:
        infer.fit()
    with pytest.warns(ConvergenceWarning, match="not proven"):
        values = [log_value(model, infer.map_query())]
    assert not infer.is_exact_
    values += [log_value(model, infer.partial_fit().map_query()) for _ in range(12)]
    assert values == sorted(values)
    assert values[0] < values[-1] <= log_value(model, Infer(model).map_query()) + 1e-9
