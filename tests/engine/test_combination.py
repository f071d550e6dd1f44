"""Which of several estimates is reported, when their totals differ."""

import math
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest

from ccinfer.engine import combination
from ccinfer.engine.estimate import Summary, Tally

TRUTH = np.linspace(0.1, 0.9, 40)


@dataclass(eq=False)
class Sampler:
    method: str
    found: Summary
    is_sampler, is_guided = True, False

    def summary(self):
        return self.found


def sampler(method, centre, error, log_total, log_total_error, **traits):
    noise = min(error, 0.05) * np.random.default_rng(len(method)).normal(size=len(centre))
    posteriors, errors = (centre + noise).clip(0.01, 0.99), np.full(len(centre), error)
    return Sampler(method, Summary(posteriors, errors, 7, log_total, log_total_error, **traits))


def test_chains_with_a_low_total_stand_if_a_rougher_estimate_bears_them_out():
    chains = sampler("chains", TRUTH, 0.001, -150.0, 1.0, rests_on_total=False)
    forward = sampler("forward", TRUTH, 0.05, -136.0, 0.3, diagnostic="Few samples count.")
    solver, summary = combination.combine([forward, chains])
    assert solver is chains
    assert summary.posteriors == pytest.approx(TRUTH, abs=0.005)
    assert (summary.log_total, summary.log_total_error) == (-136.0, 0.3)


@pytest.mark.parametrize("error", [0.05, math.inf])
def test_chains_give_way_to_a_sampler_that_found_more_mass_elsewhere(error):
    chains = sampler("chains", TRUTH[::-1], 0.001, -150.0, 1.0, rests_on_total=False)
    modes = sampler("modes", TRUTH, error, -136.0, 0.3, diagnostic="Few samples count.")
    assert combination.combine([modes, chains]).solver is modes


@pytest.mark.parametrize(("centre", "rests_on_total"), [(TRUTH, True), (TRUTH[:0], False)])
def test_a_low_total_is_enough_where_nothing_else_stands_apart_from_it(centre, rests_on_total):
    low = sampler("chains", centre, 0.001, -150.0, 0.01, rests_on_total=rests_on_total)
    high = sampler("forward", centre, 0.05, -136.0, 0.3)
    assert list(combination.credible([low, high])) == [high]


def unsampled(centre, log_total, **traits):
    solver = Sampler(
        "unsampled", Summary.without_errors(Tally(log_total, centre), "Rough.", **traits)
    )
    solver.is_sampler = False
    solver.problem = SimpleNamespace(graph=SimpleNamespace(cardinalities={0: len(centre)}))
    return solver


UNFINISHED = unsampled(TRUTH.round(), 80.0, is_settled=False, is_lower_bound=True)


@pytest.mark.parametrize(("log_total", "is_settled"), [(200.0, False), (-400.0, True)])
def test_an_unfinished_count_beats_beliefs_that_swing_or_that_it_refutes(log_total, is_settled):
    beliefs = unsampled(TRUTH, log_total, is_settled=is_settled)
    lost = sampler("guided", TRUTH[::-1], 0.05, 45.0, 1.0)
    for others in ([beliefs], [beliefs, lost]):
        solver, summary = combination.combine([*others, UNFINISHED])
        assert (solver, summary.log_total) == (UNFINISHED, 80.0)
        assert summary.posteriors == pytest.approx((TRUTH + TRUTH.round()) / 2)


@pytest.mark.parametrize(
    "other",
    [
        unsampled(TRUTH, 200.0),
        sampler("forward", TRUTH, 0.01, 79.0, 0.5),
        sampler("chains", TRUTH, 0.001, 60.0, 1.0, rests_on_total=False),
    ],
)
def test_an_unfinished_count_gives_way_to_what_it_cannot_refute(other):
    assert combination.combine([UNFINISHED, other]).solver is other


def test_one_sample_refutes_the_total_of_beliefs_but_not_their_posteriors():
    once = Sampler("guided", Summary.without_errors(Tally(45.0, TRUTH.round()), "Too few."))
    _, summary = combination.combine([unsampled(TRUTH, -400.0), once])
    assert summary.log_total == 45.0
    assert summary.posteriors == pytest.approx(TRUTH)


@pytest.mark.parametrize(
    "other",
    [
        sampler("collapsed", TRUTH, 0.3, 36.0, 1.0, diagnostic="Few samples count."),
        unsampled(TRUTH, 36.0, is_settled=False),
    ],
)
def test_flagged_chains_allow_for_the_mass_that_another_solver_sees(other):
    def covered(log_total):
        traits = {"rests_on_total": False, "diagnostic": "Not met."}
        chains = sampler("chains", TRUTH[::-1], 0.001, log_total, 2.0, **traits)
        solver, summary = combination.combine([chains, other])
        assert solver is chains
        low, high = summary.interval(0.95)
        return ((low <= TRUTH) & (high >= TRUTH)).mean()

    assert covered(32.0) == 1
    assert covered(36.0) < 0.1


def test_a_precise_sampler_is_challenged_by_a_rough_one_that_found_far_more_mass():
    precise = sampler("collapsed", TRUTH, 0.001, -70.0, 0.001)
    rough = sampler("chains", TRUTH[::-1], 0.3, -68.0, 2.0, rests_on_total=False)
    assert list(combination.credible([precise, rough])) == [precise, rough]
    assert combination.challenged([precise, rough]) == {precise}
    assert combination.challenged([precise]) == set()


@pytest.mark.parametrize(
    ("lead", "is_kept", "is_flagged"), [(2.0, True, False), (5.0, True, True), (9.0, False, True)]
)
def test_one_lucky_sample_needs_a_wide_lead_to_displace_chains_that_have_mixed(
    lead, is_kept, is_flagged
):
    chains = sampler("chains", TRUTH, 0.001, -9.0, 0.01, rests_on_total=False)
    once = Summary.without_errors(Tally(lead - 9.0, TRUTH[::-1].round()), "Too few.")
    solver, summary = combination.combine([chains, Sampler("collapsed", once)])
    assert (solver is chains) == (summary.log_total == -9.0) == is_kept
    assert bool(summary.diagnostic) == (summary.margin > 0.3) == is_flagged


def test_chains_allow_for_mass_that_a_sampler_too_rough_to_bear_them_out_has_found():
    chains = sampler("chains", TRUTH[::-1], 0.001, 320.0, 0.03, rests_on_total=False)
    modes = sampler("modes", TRUTH, 0.4, 323.0, 0.01, diagnostic="There may be other modes.")
    _, summary = combination.combine([chains, modes])
    low, high = summary.interval(0.95)
    assert summary.diagnostic == combination.DISAGREE
    assert ((low <= TRUTH) & (high >= TRUTH)).all()
