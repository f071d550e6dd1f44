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


def summary_after(first, log_weight):
    """Follow a round by many that sum a leaf exactly, and draw one other of `log_weight`."""
    estimate, total, one = RunningEstimate(), Tally(0.0, np.array([0.3, 0.7])), np.ones(1)
    for tally, logs in [first, *((total, [log_weight(k)]) for k in range(30))]:
        estimate.add(Round(tally, 1, np.array(logs), one, np.zeros((1, 1)), one > 0, 0.0, False))
    return estimate.summary()


@pytest.mark.parametrize("first_log_weight", [np.log(0.2), -np.inf])
def test_rounds_in_which_every_sample_was_rejected_prove_nothing(first_log_weight):
    p = 0.3 if first_log_weight == -np.inf else 0.35
    first = Tally(0.0, np.array([p, 1 - p])), [first_log_weight]
    summary = summary_after(first, lambda _: -np.inf)
    assert "may have missed a mode" in summary.diagnostic
    assert summary.margin > 0.005
    assert summary.log_total_error < 1e-12
    assert summary.widened_log_total_error > 0.005


def test_an_interval_allows_for_a_few_more_weights_like_the_few_that_were_seen():
    first = Tally(0.0, np.array([0.3, 0.7])), [-np.inf]
    summary = summary_after(first, lambda k: -np.inf if k % 10 else np.log(1e-6))
    assert summary.diagnostic is None
    assert summary.unseen == pytest.approx(1e-6 / 31)
    assert summary.residual_sample_size == pytest.approx(3)
    assert 100 * summary.unseen < summary.margin < 1.5 * summary.unseen**0.5


def test_with_enough_weights_an_interval_is_not_widened():
    summary = summary_of([(1.0, 0.3 + 0.01 * (-1) ** k) for k in range(60)])
    assert summary.residual_sample_size == pytest.approx(60)
    assert summary.margin == pytest.approx(2 * summary.errors[0], rel=0.05)
    assert summary.widened_log_total_error == summary.log_total_error


def test_a_total_that_rests_on_one_hit_has_a_wide_error():
    estimate, one = RunningEstimate(), np.ones(1)
    for log_weight in (-np.inf, 0.0, -np.inf):
        total, logs = Tally(log_weight, np.array([1.0, 0.0])), np.array([log_weight])
        estimate.add(Round(total, 1, logs, one, np.zeros((1, 1)), one > 0, 0.0, False))
    assert estimate.summary().log_total_error > 3
