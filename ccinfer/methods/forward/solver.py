"""Likelihood weighting: draw parents before children.

Each variable is drawn from the product of the factors that it completes. That is its CPD, and
also the evidence on any child of which it is the last parent. Half of the samples also heed what
belief propagation says of the evidence further on, which finds its rare causes (Yuan and
Druzdzel, 2003). All are weighed against the mixture, so neither half can do much harm.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ccinfer.engine.rounds import ImportanceSampler
from ccinfer.engine.schedule import Role
from ccinfer.engine.settings import Settings
from ccinfer.engine.shared_state import Beliefs, Outlook
from ccinfer.jit import kernel
from ccinfer.model.flat import FlatGraph, Ragged, places_of
from ccinfer.model.question import Problem
from ccinfer.support import costs
from ccinfer.support.arrays import Floats, Integers
from ccinfer.support.budget import Budget

_LEAST_LOOKAHEAD = 1e-100  # so that the guided proposal rules out no state
_SOUND_SHARE = 0.02  # of its samples must be effective, for it to count as doing well


class _SamplingOrder(NamedTuple):
    order: Integers
    """The variables, parents first."""
    completed: Ragged
    """For each step of the order, the factors whose last variable it draws."""
    logs: Floats
    """The tables end to end, each scaled to a maximum of one."""
    log_scale: float
    """What that scaling took out, and the constant factors."""


class Forward(ImportanceSampler[Beliefs]):
    method = kind = "forward"

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        flat = problem.graph.flat
        steps = int(flat.sizes.sum()) + len(flat.scopes.items) + len(problem.graph.factors)
        self.seconds_per_sample = costs.SECONDS_PER_FORWARD_STEP * steps

    @property
    def is_sound(self) -> bool:
        return self.has_answer and self.effective_sample_size > _SOUND_SHARE * self.samples

    @property
    def is_guided(self) -> bool:
        return self.guide is not None and self.has_rare_evidence

    def role(self, outlook: Outlook) -> Role | None:
        """Chains do better, unless zeros trap them or they turn out not to mix."""
        is_wanted = outlook.has_had_a_trial or self.problem.graph.has_zeros
        if self.is_sound or (is_wanted and not outlook.is_sound):
            return super().role(outlook)
        return None

    def sample(
        self, count: int, rng: np.random.Generator, budget: Budget
    ) -> tuple[Integers, Floats]:
        flat = self.problem.graph.flat
        order, completed, logs, log_scale = self._layout
        seed = int(rng.integers(2**32))
        states, log_weights = _draw(
            flat, logs, self._lookahead, flat.offsets, order, completed, count, seed
        )
        return states, log_weights + log_scale

    def advance(self, budget: Budget, rng: np.random.Generator) -> None:
        if self.shared_state.beliefs is not self.guide:
            self.follow(self.shared_state.beliefs)
        super().advance(budget, rng)

    @cached_property
    def _lookahead(self) -> Floats:
        """For every state, the messages of the factors that its variable does not complete."""
        flat = self.problem.graph.flat
        if self.guide is None:
            return np.ones(flat.offsets[-1])
        steps, last_steps = _steps_of(flat, self._layout.order)
        sizes = flat.sizes[flat.scopes.items]
        # For each entry of the messages: its place among all states, and whether it counts.
        shifts = flat.offsets[flat.scopes.items] - flat.edges[:-1]
        states = np.arange(flat.edges[-1]) + shifts.repeat(sizes)
        is_ahead = (steps < last_steps[flat.scopes.rows]).repeat(sizes)
        logs = np.bincount(states, self.guide.messages * is_ahead, flat.offsets[-1])
        probabilities, _ = flat.normalized(logs.astype(float))
        return np.maximum(probabilities, _LEAST_LOOKAHEAD)

    @cached_property
    def _layout(self) -> _SamplingOrder:
        graph = self.problem.graph
        order = places_of(graph.cardinalities)[self.problem.topological_order]
        flat = graph.flat
        _, last_steps = _steps_of(flat, order)
        is_scoped = np.diff(flat.scopes.starts) > 0
        completed = Ragged.grouping(last_steps[is_scoped], np.flatnonzero(is_scoped), len(order))
        _, highest = flat.extremes()
        logs = flat.logs - highest.repeat(np.diff(flat.table_starts))
        log_scale = highest.sum() + logs[flat.table_starts[:-1][~is_scoped]].sum()
        return _SamplingOrder(order, completed, logs, float(log_scale))


def _steps_of(graph: FlatGraph, order: Integers) -> tuple[Integers, Integers]:
    """Return the step at which each item of the scopes is drawn, and each factor's last, or -1."""
    steps = order.argsort()[graph.scopes.items]
    last_steps = np.full(len(graph.table_starts) - 1, -1)
    np.maximum.at(last_steps, graph.scopes.rows, steps)
    return steps, last_steps


@kernel
def _draw(
    graph: FlatGraph,
    logs: Floats,
    lookahead: Floats,
    offsets: Integers,
    order: Integers,
    completed: Ragged,
    count: int,
    seed: int,
) -> tuple[Integers, Floats]:
    """Return `count` rows of states, and their log weights against the mixture of proposals."""
    np.random.seed(seed)  # noqa: NPY002 (numba's own generator, private to this thread)
    rows = np.zeros((count, len(order)), np.int32)
    log_weights = np.zeros(count)
    weights = np.empty(len(logs))
    for sample in range(count):
        states = rows[sample]
        is_guided = np.random.random() < 0.5  # noqa: NPY002
        log_odds = 0.0  # of this sample under the guided proposal, against the plain one
        for step, variable in enumerate(order):
            size = graph.sizes[variable]
            for state in range(size):
                weights[state] = 0.0
            for held in range(completed.starts[step], completed.starts[step + 1]):
                factor = completed.items[held]
                cell = graph.table_starts[factor]
                stride = 0
                for k in range(graph.scopes.starts[factor], graph.scopes.starts[factor + 1]):
                    cell += graph.strides[k] * states[graph.scopes.items[k]]
                    stride = graph.strides[k] if graph.scopes.items[k] == variable else stride
                for state in range(size):
                    weights[state] += logs[cell + state * stride]
            top = -np.inf
            possible = 0
            for state in range(size):
                possible += weights[state] > -np.inf
                if weights[state] > top:
                    top = weights[state]
                    states[variable] = state
            log_weights[sample] += top
            if possible == 0:
                break
            if possible > 1:
                total = 0.0
                guided_total = 0.0
                offset = offsets[variable]
                for state in range(size):
                    weights[state] = np.exp(weights[state] - top)
                    total += weights[state]
                    guided_total += weights[state] * lookahead[offset + state]
                log_weights[sample] += np.log(total)
                level = (guided_total if is_guided else total) * np.random.random()  # noqa: NPY002
                for state in range(size):
                    level -= weights[state] * (lookahead[offset + state] if is_guided else 1.0)
                    if level < 0:
                        states[variable] = state
                        break
                log_odds += np.log(lookahead[offset + states[variable]] * total / guided_total)
        log_weights[sample] += np.log(2.0) - np.logaddexp(0.0, log_odds)
    return rows, log_weights
