"""Choose among the stages of a run: which to report, and which to work on next."""

from collections.abc import Sequence

from ccinfer.engine.stage import Stage

_LOSERS_SHARE = 0.08  # keeps the losing stage going, as a check on the winner


def most_accurate(stages: Sequence[Stage]) -> Stage:
    if len(stages) == 1:
        return stages[0]
    return min(_credible(stages), key=lambda stage: stage.estimate.summary().squared_error)


def most_promising(stages: Sequence[Stage], seconds: float, *, per_sample: bool) -> Stage:
    """Pick a stage that can finish in `seconds`, or else the one that buys accuracy cheapest."""

    def spent(stage: Stage) -> float:
        return stage.estimate.count if per_sample else stage.seconds

    laggard = min(stages, key=spent)
    if len(stages) == 1 or not any(stage.estimate.has_answer for stage in stages):
        return laggard
    for stage in stages:
        if stage.seconds_to_finish - stage.seconds < seconds and not per_sample:
            return stage
    if spent(laggard) < _LOSERS_SHARE * sum(map(spent, stages)):
        return laggard
    return min(_credible(stages), key=lambda s: s.estimate.summary().squared_error * spent(s))


def _credible(stages: Sequence[Stage]) -> list[Stage]:
    """Leave out a stage that has missed mass: an unbiased estimate of Z rarely overshoots far."""
    summaries = {stage: stage.estimate.summary() for stage in stages if stage.estimate.has_answer}
    floor = max(s.log_total - min(4 * s.log_total_error, 3.0) for s in summaries.values()) - 1e-3
    return [
        stage
        for stage, s in summaries.items()
        if s.log_total + min(4 * s.log_total_error, 1.0) >= floor
    ]
