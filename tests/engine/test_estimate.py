"""Which rounds the running estimate rests on."""

import numpy as np
import pytest

from ccinfer.engine.estimate import Round, RunningEstimate, Tally


def summary_of(rounds):
    """Each round is one sample: its estimate of the total, and of a probability."""
    estimate = RunningEstimate()
    for mass, p in rounds:
        total, one = Tally(np.log(mass), np.array([p, 1 - p])), np.ones(1)
        estimate.add(Round(total, 1, np.log([mass]), one, np.zeros((1, 1)), one > 0, 0.0, False))
    return estimate.summary()


STEADY = [(1.0, 0.3 + 1e-6 * (-1) ** k) for k in range(60)]


def test_early_rounds_that_only_add_noise_are_left_out():
    summary = summary_of([(1.3, 0.5), (0.8, 0.2), (1.1, 0.4), (0.9, 0.25), *STEADY])
    assert summary.posteriors[0] == pytest.approx(0.3, abs=1e-6)


def test_an_early_round_that_met_a_seldom_drawn_mode_still_counts():
    summary = summary_of([(60.0, 0.9), *STEADY])
    assert summary.posteriors[0] == pytest.approx(0.6)
    assert summary.errors[0] > 0.1
