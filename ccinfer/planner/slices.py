"""Filter and smooth a dynamic network, with one junction tree for all slices but the first.

This is the interface algorithm (Murphy, 2002). The interface is the variables that have a child in
the next slice. Its belief is all that the past says about the future, and it is kept as logs, so
no state is ever lost.
"""

import math
import threading
import weakref
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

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
_SHARE_TO_BUILD = 0.2  # of the time
_QUICK_SECONDS = 0.1  # a junction tree that is built this fast is always allowed
_BYTES_PER_CELL = 8
_LOG_FLOOR = -1e300  # in place of -inf, which cannot be subtracted
_OUTGOING, _INCOMING = -2, -1  # the places of the two interfaces among a junction tree's scopes


class _Junctions(NamedTuple):
    """Each has a scope for each variable of its slice, and then one for each interface.

    The outgoing interface is in the slice itself, and the incoming one in the slice before.
    """

    first: Junction
    later: Junction
    lock: threading.Lock
    """Every unrolling of a template shares these trees, and each tree has one workspace."""


_by_template: weakref.WeakKeyDictionary[Network, _Junctions] = weakref.WeakKeyDictionary()


@collector_paused()
@unwrapping_interrupts()
def pass_over_slices(
    network: Network, question: Question, settings: Settings, seconds: float, *, smooth: bool = True
) -> Tally | None:
    """Return the wanted marginals, or None if the algorithm does not apply or does not fit.

    Unless it is to `smooth`, each posterior is given the evidence up to its own slice only.
    """
    assert network.template is not None
    if not settings.presolve or question.order is not None:
        return None
    if question.joint or question.evidence.interventions:
        return None
    junctions = _junctions_for(network.template, settings.memory, seconds)
    if not junctions:
        return None
    width = len(network.template.names) // 2
    slice_count = len(network.names) // width
    offsets = junctions.later.offsets
    seconds_per_pass = costs.EXACT_SHARE * seconds / (2 * slice_count)
    # Tiny slices are always worth passing over: no estimate would be quicker.
    if junctions.later.most_seconds > max(seconds_per_pass, costs.SECONDS_PER_CALL * width):
        return None
    if _BYTES_PER_CELL * slice_count * offsets[-1] > settings.memory:
        return None
    observing = one_hot(max(network.template.graph.cardinalities.values()))
    given, logs, log_scale = encode(question.evidence, len(network.names), observing)
    passes = _ForwardBackward(junctions, given.reshape(slice_count, width), logs)
    with junctions.lock:
        log_total, log_beliefs = passes.run(smooth)
    sizes = network.graph.cardinalities
    wanted = network.visible if question.variables is None else question.variables
    places = (divmod(variable, width) for variable in wanted if sizes[variable] > 1)
    log_posteriors = [log_beliefs[t, offsets[v] : offsets[v + 1]] for t, v in places]
    return Tally(log_total + log_scale, np.exp(np.concatenate([np.empty(0), *log_posteriors])))


class _ForwardBackward:
    """The two passes over the slices, for one set of evidence.

    Messages between slices enter a junction tree as likelihoods of its interfaces. So `_logs` has
    the log likelihoods of the evidence, then the backward message, and then the forward one.
    `_given` has a row for each slice, with the start in `_logs` for each scope.
    """

    def __init__(self, junctions: _Junctions, given: Integers, log_likelihoods: Floats) -> None:
        self._junctions = junctions
        count, width = given.shape
        offsets = junctions.later.offsets
        self._given = np.c_[given, np.full((count, 2), UNOBSERVED)]
        self._wanted = np.ones(width + 2, dtype=bool)
        self._marginal_cells = offsets[width]
        self._interface_cells = offsets[-1] - offsets[-2]
        self._logs = np.concatenate([log_likelihoods, np.zeros(2 * self._interface_cells)])
        self._backward_start = len(log_likelihoods)
        self._forward_start = len(log_likelihoods) + self._interface_cells
        self._given[1:, _INCOMING] = self._forward_start

    def run(self, smooth: bool) -> tuple[float, Floats]:
        """Return the log total, and a row of log beliefs for each slice.

        A row has each variable's posterior, and then the filtered belief of the outgoing interface.
        """
        count = len(self._given)
        row_cells = self._marginal_cells + self._interface_cells
        log_beliefs = np.zeros((count, row_cells))
        log_totals = []
        for t in range(count):
            log_total, cells = self._propagate(t, log_beliefs)
            if log_total == -math.inf:
                return log_total, log_beliefs
            log_beliefs[t] = cells[:row_cells]
            log_totals.append(log_total)
        if smooth:
            self._smooth(log_beliefs)
        return math.fsum(log_totals), log_beliefs

    def _smooth(self, log_beliefs: Floats) -> None:
        """Replace the filtered posteriors with smoothed ones, from the last slice to the first."""
        outgoing = self._marginal_cells
        incoming = outgoing + self._interface_cells
        for t in reversed(range(len(log_beliefs))):
            _, cells = self._propagate(t, log_beliefs)
            log_beliefs[t, :outgoing] = cells[:outgoing]
            if t:  # what the later evidence adds to the belief that this slice was given
                smoothed = cells[incoming : incoming + self._interface_cells]
                filtered = np.maximum(log_beliefs[t - 1, outgoing:], _LOG_FLOOR)
                ratios = smoothed - filtered
                self._logs[self._backward_start : self._forward_start] = ratios - ratios.max()
                self._given[t - 1, _OUTGOING] = self._backward_start

    def _propagate(self, t: int, log_beliefs: Floats) -> tuple[float, Floats]:
        # The first slice does not read the forward message, so row -1 does no harm there.
        self._logs[self._forward_start :] = log_beliefs[t - 1, self._marginal_cells :]
        junction = self._junctions.later if t else self._junctions.first
        return junction.propagate(self._given[t], self._logs, self._wanted, as_logs=True)


def _junctions_for(template: Network, memory: float, seconds: float) -> _Junctions | None:
    """Return the junction trees of a two-slice template, which are built once, if they fit."""
    if template not in _by_template:
        width = len(template.names) // 2
        first_interface = interface_of(template)
        if not template.graph.fits(first_interface, _WIDEST_INTERFACE):
            return None
        second_interface = tuple(variable + width for variable in first_interface)
        first_slice = range(width)
        second_slice = range(width, 2 * width)
        with suppress(TooLargeError):
            budget = Budget(memory / 4, seconds=_SHARE_TO_BUILD * seconds)
            _by_template[template] = _Junctions(
                _slice_junction(template, first_slice, first_interface, (), budget),
                _slice_junction(template, second_slice, second_interface, first_interface, budget),
                threading.Lock(),
            )
    return _by_template.get(template)


def _slice_junction(
    template: Network, variables: Sequence[int], outgoing: Scope, incoming: Scope, budget: Budget
) -> Junction:
    whole = template.graph
    with_links = [*variables, *template.links_of(variables)]
    sizes = {variable: whole.cardinalities[variable] for variable in (*incoming, *with_links)}
    graph = FactorGraph(sizes, [whole.factors[variable] for variable in with_links])
    interfaces = [outgoing, incoming]
    tree = find_tree(graph.joining(interfaces), costs.SECONDS_TO_JOIN_A_CELL, budget.seconds)
    if Junction.seconds_to_build(tree) > max(budget.seconds, _QUICK_SECONDS):
        raise TooLargeError
    singles = [(variable,) for variable in variables]
    return Junction(graph, tree, [*singles, *interfaces], budget)
