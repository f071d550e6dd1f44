"""Which of several estimates is reported, when their totals differ."""

import math
from dataclasses import dataclass

import numpy as np
import pytest

from ccinfer.engine import rivals
from ccinfer.engine.estimate import Summary

TRUTH = np.linspace(0.1, 0.9, 40)


@dataclass(eq=False)
class Sampler:
    method: str
    found: Summary
    is_sampler, has_weighed_modes = True, False

    def summary(self):
        return self.found


def sampler(method, centre, error, log_total, log_total_error, **traits):
    noise = min(error, 0.05) * np.random.default_rng(len(method)).normal(size=len(centre))
    posteriors, errors = (centre + noise).clip(0.01, 0.99), np.full(len(centre), error)
    return Sampler(method, Summary(posteriors, errors, 7, log_total, log_total_error, **traits))


def test_chains_with_a_low_total_stand_if_a_rougher_rival_bears_them_out():
    chains = sampler("chains", TRUTH, 0.001, -150.0, 1.0, rests_on_total=False)
    forward = sampler("forward", TRUTH, 0.05, -136.0, 0.3, doubt="Few samples carry weight.")
    solver, summary = rivals.verdict([forward, chains])
    assert solver is chains
    assert summary.posteriors == pytest.approx(TRUTH, abs=0.005)
    assert (summary.log_total, summary.log_total_error) == (-136.0, 0.3)


@pytest.mark.parametrize("error", [0.05, math.inf])
def test_chains_give_way_to_a_rival_that_found_more_mass_elsewhere(error):
    chains = sampler("chains", TRUTH[::-1], 0.001, -150.0, 1.0, rests_on_total=False)
    modes = sampler("modes", TRUTH, error, -136.0, 0.3, doubt="Few samples carry weight.")
    assert rivals.verdict([modes, chains]).solver is modes


@pytest.mark.parametrize(("centre", "rests_on_total"), [(TRUTH, True), (TRUTH[:0], False)])
def test_a_low_total_is_enough_where_nothing_else_stands_apart_from_it(centre, rests_on_total):
    low = sampler("chains", centre, 0.001, -150.0, 0.01, rests_on_total=rests_on_total)
    high = sampler("forward", centre, 0.05, -136.0, 0.3)
    assert list(rivals.credible([low, high])) == [high]
