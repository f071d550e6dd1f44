"""Marginals of a dynamic network, each given the evidence up to its own slice."""

import math
import time
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from joblib import effective_n_jobs

from ccinfer.engine.estimate import for_so_few
from ccinfer.engine.progress import counter
from ccinfer.engine.settings import Limits, Settings
from ccinfer.engine.workers import Team
from ccinfer.errors import warn
from ccinfer.jit import seconds_compiling
from ccinfer.methods.chains.lanes import CHAINS
from ccinfer.methods.elimination.slices import pass_over_slices
from ccinfer.methods.particles.filter import Filter, Run
from ccinfer.model.dynamic import slice_count
from ccinfer.model.flat import starts_of
from ccinfer.model.network import Network
from ccinfer.model.question import Evidence, Question
from ccinfer.questions.marginals import Marginals
from ccinfer.structure.portfolio import is_plainly_within
from ccinfer.support.arrays import Floats
from ccinfer.support.budget import Budget
from ccinfer.support.interrupts import unwrapping_interrupts

_RUNS = 16
_FEW_SLICES, _CHEAP_CELLS = 16, 2.0**22
_TRIAL = 0.004  # of the time, for a run that only measures the pace
_FIRST_BLOCKS, _GROWTH = 16, 4  # with a tolerance
_SHARE_OF_MEMORY = 0.5
_FEWEST_EFFECTIVE, _POOR_ERROR = 20, 0.025


class Filtered(NamedTuple):
    marginals: dict[Hashable, Any]
    errors: dict[Hashable, Floats]
    is_exact: bool


@unwrapping_interrupts()
def filtered(
    network: Network,
    wanted: Sequence[int],
    evidence: Evidence,
    settings: Settings,
    limits: Limits,
    make_rng: Callable[[], np.random.Generator],
) -> Filtered | None:
    """Return None where a question for each slice is the better way."""
    question, names = Question.about(wanted, evidence), network.names
    if total := pass_over_slices(network, question, settings, limits.seconds, smooth=False):
        marginals = Marginals.found(network, question, settings, total).factors(wanted)
        return Filtered(
            marginals, {names[v]: np.zeros(len(network.states[v])) for v in wanted}, True
        )
    if len({names[v][1] for v in wanted}) <= 1 or _is_small(network, settings):  # type: ignore[index]
        return None
    ordered = sorted(wanted)
    team = Team(partial(Filter, network, evidence, ordered), is_threadsafe=True)
    if (runs := _within_limits(team, settings, limits, make_rng())) is None:
        return None
    (values, errors), starts = _pooled(runs), starts_of(np.array(network.graph.shape(ordered)))
    _warn_if_poor(runs, errors, limits)
    places = dict(zip(ordered, map(slice, starts, starts[1:]), strict=True))
    return Filtered(
        {names[v]: network.make_factor([v], values[places[v]].copy()) for v in wanted},
        {names[v]: errors[places[v]] for v in wanted},
        False,
    )


def _is_small(network: Network, settings: Settings) -> bool:
    if settings.method == "chains" or slice_count(network) > _FEW_SLICES:
        return False
    return settings.size_limit in (None, math.inf) and is_plainly_within(
        network.graph, _CHEAP_CELLS
    )


def _within_limits(
    team: Team[Filter], settings: Settings, limits: Limits, rng: np.random.Generator
) -> list[Run] | None:
    """Return None if most runs lose every particle."""
    budget = Budget(settings.memory, jobs=int(effective_n_jobs(limits.n_jobs)))
    tools, jobs = team.tools(budget), min(budget.jobs, _RUNS)
    most = _SHARE_OF_MEMORY * settings.memory / jobs / tools.bytes(1, smooth=False)
    most, pace = min(most, (limits.n_samples or math.inf) / _RUNS / CHAINS), 1.0

    def blocks_in(seconds: float) -> float:
        return (seconds / pace - tools.seconds(0)) / (tools.seconds(1) - tools.seconds(0))

    def run(count: int, blocks: float) -> list[Run]:
        nonlocal pace
        blocks, started = max(1, int(min(most, blocks))), time.monotonic() - seconds_compiling()
        tasks = [(blocks, seed) for seed in rng.integers(2**63, size=count).tolist()]
        found = list(team.map(min(jobs, count), Filter.filter, tasks, budget))
        if limits.time_limit and all(own.log_total > -math.inf for own in found):
            pace = max(
                0.1, (time.monotonic() - seconds_compiling() - started) / tools.seconds(blocks)
            )
        return found

    def affordable(waves: int) -> float:
        if limits.time_limit:
            return blocks_in((limits.started + limits.time_limit - time.monotonic()) / waves)
        return (
            math.inf if limits.n_samples or limits.tol else blocks_in(limits.seconds * jobs / _RUNS)
        )

    if limits.time_limit:
        run(1, 1), run(1, blocks_in(_TRIAL * limits.time_limit))
    wish, waves = _FIRST_BLOCKS if limits.tol else math.inf, math.ceil(_RUNS / jobs)
    while True:
        runs, is_last = list[Run](), wish >= min(most, affordable(waves) / 2)
        with counter(_RUNS, "run", limits) as bar:
            for wave in range(waves):
                blocks = affordable(waves - wave) if is_last else wish
                runs += run(count := min(jobs, _RUNS - len(runs)), blocks)
                bar.update(count)
        alive = [own for own in runs if own.log_total > -math.inf]
        if len(alive) < _RUNS / 2:
            return None
        if is_last or 2 * _pooled(alive)[1].max() <= (limits.tol or 0):
            return alive
        wish *= _GROWTH


def _pooled(runs: Sequence[Run]) -> tuple[Floats, Floats]:
    """An event too rare to have been drawn may still have been left out."""
    table = np.array([run.posteriors for run in runs])
    means, errors = table.mean(axis=0), table.std(axis=0, ddof=1) / math.sqrt(len(runs))
    unseen = max(1 / sum(run.particles for run in runs), 1e-7)
    return means, np.hypot(errors * for_so_few(len(runs)), unseen)


def _warn_if_poor(runs: Sequence[Run], errors: Floats, limits: Limits) -> None:
    fewest, advice = (
        np.median([run.effective_size for run in runs]),
        "Raise time_limit or n_samples.",
    )
    if fewest < _FEWEST_EFFECTIVE or len(runs) < _RUNS:
        warn(
            f"The particles degenerate: in some slice only about {fewest:.0f} of them carry any "
            f"weight, so the errors may be too small. {advice}"
        )
    elif errors.max() > min(_POOR_ERROR, (limits.tol or math.inf) / 2):
        warn(f"The probabilities are only known to within {2 * errors.max():.2g}. {advice}")
