import math

import numpy as np
import pytest

from ccinfer import CollapsedCompilationInference as Infer
from ccinfer.engine.estimate import Tally
from ccinfer.methods.collapsed.online import pilots
from ccinfer.methods.collapsed.online.algorithm import Sample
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


def leaf(choices, log_mass=0.0):
    return Sample(tuple((v, 0) for v in range(choices)), Tally(log_mass, np.ones(2) / 2))


def test_a_pilot_ends_at_a_leaf_of_the_model_and_prices_the_way(monkeypatch):
    _, flights = flown(monkeypatch)
    log_total = Infer(ising_grid(6)).fit().log_partition_
    assert len({plan.vtree_order for plan, _ in flights}) > 1
    for _, (reached, seconds) in flights:
        assert 0 < len(reached.sampled) <= 36
        assert -math.inf < reached.tally.log_mass < log_total
        assert seconds > 0


def test_the_vtree_that_samples_fewest_is_kept(monkeypatch):
    leaves = leaf(9), leaf(2, -math.inf), leaf(7), leaf(8)
    used, flights = flown(monkeypatch, [(own, 0.0) for own in leaves])
    assert used is flights[2][0]


@pytest.mark.parametrize("first", [(leaf(9), 1.0), (leaf(0), 0.0)])
def test_there_is_no_rival_to_a_pilot_that_is_slow_or_exact(monkeypatch, first):
    used, flights = flown(monkeypatch, [first])
    assert flights == [(used, first)]
