"""Choose the estimate to report: the long run's if its chains mix, and else the annealed one.

A chain that is stuck in one mode looks precise. So the long run is believed only if chains from
far-apart starts agree with each other, and with the annealed ones.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ccinfer.engine.estimate import MORE_WORK, Summary
from ccinfer.engine.replicas import MIXED, between_replicas, standard_errors
from ccinfer.methods.chains.annealing import FEWEST_EFFECTIVE, Passes
from ccinfer.methods.chains.long_run import LongRun
from ccinfer.methods.chains.simd import CHAINS, GROUPS
from ccinfer.support.arrays import Floats

_SETTLED = 4 * FEWEST_EFFECTIVE  # effective annealed chains, with which the errors are reliable
_DISAGREEMENT = 6.0  # standard errors, or more if there are many outputs
_FALSE_ALARM = 1e-3  # the probability that any one of them disagrees by luck
_CHAINS_MISSED = 2  # annealed ones, that luck could well have kept out of a mode
_ROUNDING = 1e-7  # of single precision
# A state shows a missed mode if it is this much above any annealed one, and this share of Z.
_LOG_CLEARLY_HIGHER = 2.0
_LOG_WEIGHTY = -3.0
_ANYWHERE = 0.25  # an error whose interval spans all probabilities


class Verdict(NamedTuple):
    summary: Summary
    effective_size: float
    is_mixed: bool = False
    is_annealed: bool = True


def judge(passes: Passes, run: LongRun | None, outputs: Floats | None, log_seen: float) -> Verdict:
    """`outputs` are the long run's, and `log_seen` is the highest mass that any chain has had."""
    annealed = _of_annealing(passes, log_seen)
    if run is None or outputs is None:
        return annealed
    long_run = _of_long_run(run, outputs, annealed.summary)
    if passes.effective_size < FEWEST_EFFECTIVE:  # too few to check anything by
        return long_run
    gaps = abs(outputs.mean(axis=1) - annealed.summary.posteriors)
    by_luck = -stdtrit(GROUPS - 1, _FALSE_ALARM / 2 / max(1, len(gaps)))
    gap_errors = np.hypot(standard_errors(outputs), annealed.summary.errors)
    noise = max(_DISAGREEMENT, by_luck) * gap_errors
    disagrees = (gaps > noise + _CHAINS_MISSED / passes.effective_size).any()
    if disagrees or long_run.summary.diagnostic:
        return annealed
    is_worse = len(gaps) > 0 and long_run.summary.squared_error > annealed.summary.squared_error
    return annealed if is_worse and not long_run.is_mixed else long_run


def _of_long_run(run: LongRun, outputs: Floats, annealed: Summary) -> Verdict:
    """The effective size is that of the slowest state, from the spread between groups of chains."""
    draws = CHAINS * run.sums.sweeps
    size = float(run.effective_sizes.min(initial=draws))
    summary = between_replicas(outputs, size, draws, annealed.log_total, annealed.log_total_error)
    return Verdict(summary, size, is_mixed=size >= MIXED, is_annealed=False)


def _of_annealing(passes: Passes, log_seen: float) -> Verdict:
    summary = passes.summary
    size = passes.effective_size
    diagnostic = None
    is_new = log_seen > passes.log_highest + _LOG_CLEARLY_HIGHER
    if is_new and log_seen > summary.log_total + _LOG_WEIGHTY:
        diagnostic = f"A chain found a mode that annealing has missed. {MORE_WORK}"
        gap = max(1.0, log_seen - summary.log_total)
        summary = replace(
            summary,
            errors=np.hypot(summary.errors, _ANYWHERE),
            log_total_error=math.hypot(summary.log_total_error, gap),
        )
    elif size < FEWEST_EFFECTIVE:
        diagnostic = (
            f"The estimate leans on about {size:.0f} annealed chains, so it may have missed a mode "
            f"and its intervals may be too narrow. {MORE_WORK}"
        )
    errors = np.hypot(summary.errors, _ROUNDING * summary.posteriors)
    summary = replace(summary, errors=errors, diagnostic=diagnostic, is_settled=size >= _SETTLED)
    return Verdict(summary, size)
