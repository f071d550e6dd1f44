import math

import pytest

from ccinfer import CollapsedCompilationInference as Infer
from ccinfer.methods.collapsed.online import pilots
from tests.models import ising_grid

OPTIONS = {"policy": "farthest", "presolve": False, "size_limit": 100, "n_samples": 2}


def flown(monkeypatch, outcomes=None, **options):
    """Return the plan that was used, and each pilot's plan and outcome."""
    pilot, flights = pilots._pilot, []

    def noted(plan, *given):
        outcome = yield from pilot(plan, *given)
        flights.append((plan, outcomes[len(flights)] if outcomes else outcome))
        return flights[-1][1]

    monkeypatch.setattr(pilots, "_pilot", noted)
    monkeypatch.setattr(pilots, "_WORTH_CHOOSING", 0)
    infer = Infer(ising_grid(6), random_state=0, **OPTIONS | options).fit(variables=[0])
    solvers = infer._work.parts[0].solvers
    return next(s.plan for s in solvers if s.kind == "collapsed" and not s.is_stopgap), flights


def test_a_pilot_counts_sampled_variables_and_prices_them(monkeypatch):
    _, flights = flown(monkeypatch)
    assert len({plan.vtree_order for plan, _ in flights}) > 1
    for _, (sampled, seconds) in flights:
        assert 0 < sampled <= 36
        assert seconds > 0


def test_the_vtree_that_samples_fewest_is_kept(monkeypatch):
    used, flights = flown(monkeypatch, [(9, 0.0), (math.inf, 0.0), (7, 0.0), (8, 0.0)])
    assert used is flights[2][0]


@pytest.mark.parametrize("first", [(9, 1.0), (0, 0.0)])
def test_there_is_no_rival_to_a_pilot_that_is_slow_or_exact(monkeypatch, first):
    used, flights = flown(monkeypatch, [first])
    assert flights == [(used, first)]
