"""Derivatives in Markov networks, and at entries of 0 and 1."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ccinfer import CollapsedCompilationInference as Infer
from ccinfer.inspection import sensitivity
from ccinfer.inspection.case import Case
from tests.models import Truth, random_bayesian, random_markov

STEP = 1e-7


def never_compile(monkeypatch):
    monkeypatch.setattr(Case, "derivatives", lambda *_: None)


@pytest.mark.parametrize("compiles", [True, False])
@pytest.mark.parametrize("seed", range(4))
def test_a_markov_network_against_finite_differences(seed, compiles, monkeypatch):
    model = random_markov(np.random.default_rng(seed), 5, 5, zeros=0.1, sizes=(2, 3))
    evidence = {4: int(Truth(model).posterior(4).argmax())}
    if not compiles:
        never_compile(monkeypatch)
    frame = sensitivity(Infer(model), 0, 1, evidence)
    assert frame.attrs["exact"]
    assert len(frame) == sum(factor.values.size for factor in model.factors)
    before = Truth(model, evidence).posterior(0)[1]
    for row in frame.itertuples():
        table, cell = model.factors[row.factor].values, (row.state, *row.given)
        assert table[cell] == row.value
        table[cell] += STEP
        slope = (Truth(model, evidence).posterior(0)[1] - before) / STEP
        table[cell] = row.value
        assert row.derivative == pytest.approx(slope, abs=1e-5, rel=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_zeros_have_derivatives_wherever_the_answer_is_exact(seed, monkeypatch):
    model = random_bayesian(np.random.default_rng(seed), sizes=(2, 3))
    evidence = {5: int(Truth(model).posterior(5).argmax())}

    def derivatives():
        frame = sensitivity(Infer(model), 1, 0, evidence)
        return frame.sort_values(["variable", "given", "state"])["derivative"]

    expected = derivatives()
    never_compile(monkeypatch)
    assert_allclose(derivatives(), expected, atol=1e-9)
