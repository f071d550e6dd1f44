"""Say when an estimate should not be trusted, and what to change."""

import math

from ccinfer.engine import combination
from ccinfer.engine.estimate import MORE_WORK, Summary
from ccinfer.engine.part import Part

_POOR_HELLINGER = 0.015
_POOR_MARGIN = 0.05
_POOR_LOG_TOTAL = 0.5


def warning_about(part: Part, summary: Summary) -> str | None:
    if part.is_exact:
        return None
    is_unjudged = not math.isfinite(summary.margin) or summary.degrees_of_freedom < 2
    if is_unjudged and part.leader.is_sampler:
        return f"Too few samples carry weight to judge the error of the estimate. {MORE_WORK}"
    if summary.diagnostic:
        return summary.diagnostic
    if combination.has_missed_mass(part.solvers, summary):
        return combination.DISAGREE
    posterior_count = len(part.problem.outputs.positions)
    if posterior_count:
        is_poor = math.sqrt(summary.squared_error / posterior_count) > _POOR_HELLINGER
        if is_poor or summary.margin > _POOR_MARGIN:
            return f"The probabilities are only known to within {summary.margin:.2g}. {MORE_WORK}"
    elif summary.log_total_error > _POOR_LOG_TOTAL:
        return f"log Z is only known to within {summary.margin:.2g}. {MORE_WORK}"
    return None
