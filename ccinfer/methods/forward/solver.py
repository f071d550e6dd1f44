"""Likelihood weighting: draw parents before children.

Each variable is drawn from the product of the factors that it completes. That is its CPD, and
also the evidence on any child of which it is the last parent. Half of the samples also heed what
belief propagation says of the evidence further on, which finds its rare causes (Yuan and
Druzdzel, 2003). All are weighed against the mixture, so neither half can do much harm.
"""

from functools import cached_property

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

_LEAST_HINT = 1e-100
_SOUND_SHARE = 0.02  # of its samples that are effective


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
        return self.guide is not None and self.is_significant

    def role(self, outlook: Outlook) -> Role | None:
        """Chains do better, unless zeros trap them or they turn out not to mix."""
        is_wanted = outlook.has_had_a_trial or self.problem.graph.has_zeros
        return (
            super().role(outlook) if self.is_sound or (is_wanted and not outlook.is_sound) else None
        )

    def sample(
        self, count: int, rng: np.random.Generator, budget: Budget
    ) -> tuple[Integers, Floats]:
        flat = self.problem.graph.flat
        order, completed, values, log_scale = self._layout
        seed = int(rng.integers(2**32))
        states, log_weights = _draw(
            flat, values, self._hints, flat.offsets, order, completed, count, seed
        )
        return states, log_weights + log_scale

    def advance(self, budget: Budget, rng: np.random.Generator) -> None:
        if self.shared_state.beliefs is not self.guide:
            self.follow(self.shared_state.beliefs)
        super().advance(budget, rng)

    @cached_property
    def _hints(self) -> Floats:
        """For every state, the messages of the factors that its variable does not complete."""
        flat = self.problem.graph.flat
        order, *_ = self._layout
        if self.guide is None:
            return np.ones(flat.offsets[-1])
        steps = order.argsort()[flat.scopes.items]
        last = np.full(len(flat.table_starts) - 1, -1)
        np.maximum.at(last, flat.scopes.rows, steps)
        sizes = flat.sizes[flat.scopes.items]
        states = np.arange(flat.edges[-1]) + (
            flat.offsets[flat.scopes.items] - flat.edges[:-1]
        ).repeat(sizes)
        is_ahead = (steps < last[flat.scopes.rows]).repeat(sizes)
        logs = np.bincount(states, self.guide.messages * is_ahead, flat.offsets[-1])
        return np.maximum(flat.normalized(logs.astype(float))[0], _LEAST_HINT)

    @cached_property
    def _layout(self) -> tuple[Integers, Ragged, Floats, float]:
        graph = self.problem.graph
        order = places_of(graph.cardinalities)[self.problem.parents_first]
        flat = graph.flat
        count = len(graph.factors)
        last = np.full(count, -1)
        is_scoped = np.diff(flat.scopes.starts) > 0
        np.maximum.at(last, flat.scopes.rows, order.argsort()[flat.scopes.items])
        completed = Ragged.grouping(last[is_scoped], np.flatnonzero(is_scoped), len(order))
        highest = flat.extremes()[1]
        logs = flat.logs - highest.repeat(np.diff(flat.table_starts))
        log_scale = highest.sum() + logs[flat.table_starts[:-1][~is_scoped]].sum()
        return order, completed, logs, float(log_scale)


@kernel
def _draw(
    graph: FlatGraph,
    logs: Floats,
    hints: Floats,
    offsets: Integers,
    order: Integers,
    completed: Ragged,
    count: int,
    seed: int,
) -> tuple[Integers, Floats]:
    np.random.seed(seed)  # noqa: NPY002 (numba's own generator, private to this thread)
    rows = np.zeros((count, len(order)), np.int32)
    log_weights = np.zeros(count)
    weights = np.empty(len(logs))
    for sample in range(count):
        states, is_guided = rows[sample], np.random.random() < 0.5  # noqa: NPY002
        log_odds = 0.0  # of this sample with hints, against without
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
                hinted = 0.0
                own = offsets[variable]
                for state in range(size):
                    weights[state] = np.exp(weights[state] - top)
                    total += weights[state]
                    hinted += weights[state] * hints[own + state]
                log_weights[sample] += np.log(total)
                level = (hinted if is_guided else total) * np.random.random()  # noqa: NPY002
                for state in range(size):
                    level -= weights[state] * (hints[own + state] if is_guided else 1.0)
                    if level < 0:
                        states[variable] = state
                        break
                log_odds += np.log(hints[own + states[variable]] * total / hinted)
        log_weights[sample] += np.log(2.0) - np.logaddexp(0.0, log_odds)
    return rows, log_weights
