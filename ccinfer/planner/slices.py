"""Filter and smooth a dynamic network, with one junction tree for all slices but the first.

The interface is the variables that have a child in the next slice. Its belief is all that the
past says about the future (Murphy, 2002), and it is kept as logs, so no state is ever lost.
"""

import math
import weakref
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ccinfer.engine.estimate import Tally
from ccinfer.engine.settings import Settings
from ccinfer.errors import TooLargeError
from ccinfer.model.dynamic import interface_of
from ccinfer.model.graph import FactorGraph, Scope
from ccinfer.model.network import Network
from ccinfer.model.question import Question
from ccinfer.structure.portfolio import find_tree
from ccinfer.support import costs
from ccinfer.support.arrays import Floats, Integers
from ccinfer.support.budget import Budget
from ccinfer.support.garbage import collector_paused
from ccinfer.support.interrupts import unwrapping_interrupts
from ccinfer.tables.junction import UNOBSERVED, Junction
from ccinfer.tables.junction.evidence import encode, one_hot

_WIDEST_INTERFACE = 2**22  # cells
_SHARE_TO_BUILD = 0.2

Steps = tuple[Junction, Junction]
_steps: weakref.WeakKeyDictionary[Network, Steps] = weakref.WeakKeyDictionary()


@collector_paused()
@unwrapping_interrupts()
def pass_over_slices(
    network: Network, question: Question, settings: Settings, seconds: float, *, smooth: bool = True
) -> Tally | None:
    """Unless it is to `smooth`, each posterior is given the evidence up to its own slice only."""
    assert network.template is not None
    if not settings.presolve or question.order is not None:
        return None
    if question.joint or question.evidence.interventions:
        return None
    steps = _steps_for(network.template, settings.memory, seconds)
    if not steps:
        return None
    width = len(network.template.names) // 2
    later = steps[1]
    count = len(network.names) // width
    # Tiny slices are always worth passing over: no estimate would be quicker.
    if later.most_seconds > max(
        costs.EXACT_SHARE * seconds / (2 * count), costs.SECONDS_PER_CALL * width
    ):
        return None
    if 8 * count * later.offsets[-1] > settings.memory:
        return None
    observing = one_hot(max(network.template.graph.cardinalities.values()))
    given, logs, log_scale = encode(question.evidence, len(network.names), observing)
    log_total, cells = _Passes(steps, given.reshape(count, width), logs).run(smooth)
    sizes = network.graph.cardinalities
    offsets = later.offsets
    wanted = network.visible if question.variables is None else question.variables
    places = (divmod(variable, width) for variable in wanted if sizes[variable] > 1)
    posteriors = [np.empty(0), *(cells[t, offsets[v] : offsets[v + 1]] for t, v in places)]
    return Tally(log_total + log_scale, np.exp(np.concatenate(posteriors)))


class _Passes:
    """Each step has a scope for each variable of its slice, and then for the two interfaces."""

    def __init__(self, steps: Steps, given: Integers, log_likelihoods: Floats) -> None:
        self._steps = steps
        count, width = given.shape
        self._given = np.c_[given, np.full((count, 2), UNOBSERVED)]
        self._wanted = np.ones(width + 2, dtype=bool)
        self._end = steps[1].offsets[width]
        self._size = steps[1].offsets[-1] - steps[1].offsets[-2]
        self._logs = np.concatenate([log_likelihoods, np.zeros(2 * self._size)])
        self._future, self._past = len(log_likelihoods), len(log_likelihoods) + self._size
        self._given[1:, -1] = self._past

    def run(self, smooth: bool) -> tuple[float, Floats]:
        """Return the log total, and a row of log posteriors for each slice."""
        count = len(self._given)
        end = self._end
        size = self._size
        found = np.zeros((count, end + size))
        log_totals = []
        for t in range(count):
            log_total, cells = self._step(t, found)
            if log_total == -math.inf:
                return log_total, found
            found[t] = cells[: end + size]
            log_totals.append(log_total)
        if smooth:
            for t in reversed(range(count)):
                _, cells = self._step(t, found)
                found[t, :end] = cells[:end]
                if t:  # what the later evidence adds to the belief that this slice was given
                    ratios = cells[end + size : end + 2 * size] - np.maximum(
                        found[t - 1, end:], -1e300
                    )
                    self._logs[self._future : self._past] = ratios - ratios.max()
                    self._given[t - 1, -2] = self._future
        return math.fsum(log_totals), found

    def _step(self, t: int, found: Floats) -> tuple[float, Floats]:
        self._logs[self._past :] = found[t - 1, self._end :]
        step = self._steps[min(t, 1)]
        return step.propagate(self._given[t], self._logs, self._wanted, as_logs=True)


def _steps_for(template: Network, memory: float, seconds: float) -> Steps | None:
    if template not in _steps:
        graph = template.graph
        width = len(template.names) // 2
        past = interface_of(template)
        if not graph.fits(past, _WIDEST_INTERFACE):
            return None
        future = tuple(v + width for v in past)
        first = range(width)
        later = range(width, 2 * width)
        with suppress(TooLargeError):
            budget = Budget(memory / 4, seconds=_SHARE_TO_BUILD * seconds)
            _steps[template] = (
                _step(template, first, past, (), budget),
                _step(template, later, future, past, budget),
            )
    return _steps.get(template)


def _step(
    template: Network, own: Sequence[int], future: Scope, past: Scope, budget: Budget
) -> Junction:
    whole = template.graph
    drawn = [*own, *template.links_of(own)]
    sizes = {variable: whole.cardinalities[variable] for variable in (*past, *drawn)}
    graph = FactorGraph(sizes, [whole.factors[variable] for variable in drawn])
    tree = find_tree(graph.joining([future, past]), costs.SECONDS_TO_JOIN_A_CELL, budget.seconds)
    if Junction.seconds_to_build(tree) > max(budget.seconds, 0.1):
        raise TooLargeError
    return Junction(graph, tree, [*((variable,) for variable in own), future, past], budget)
