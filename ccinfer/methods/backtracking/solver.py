"""Search for as long as the end is in sight and the solutions fit in memory."""

from functools import partial

import numpy as np

from ccinfer.compiled.base import Compiled, Signature, States
from ccinfer.compiled.listed import Listed
from ccinfer.compiled.request import Lower, Request
from ccinfer.engine.schedule import Role
from ccinfer.engine.shared_state import Outlook
from ccinfer.errors import TooLargeError
from ccinfer.methods.backtracking.search import Constraints, Stack, search
from ccinfer.methods.compiling.solver import Compiling
from ccinfer.model.question import Problem
from ccinfer.support import costs
from ccinfer.support.arrays import Integers
from ccinfer.support.budget import Budget

_FIRST_TRY = 0.02  # seconds; a tree that is far too large shows that on the first way down
# The forecast of the rest of the search, in multiples of the time that is left.
_LIKELY_WITHIN = 4
_WITHIN_SIGHT = 1e3  # beyond which it stops; so large, since early forecasts are rough
_BLOCK_STATES = 2**20  # in the solutions that one call of the kernel may return
_BYTES_PER_SOLUTION = 48  # besides its states, for its weight while it is read


class Backtracking(Compiling):
    """Compiles a model into the list of its possible states."""

    method = "counting"
    kind = "backtracking"
    unpicklable = (*Compiling.unpicklable, "_under_way", "resident_bytes", "seconds_to_finish")

    _under_way: tuple[Constraints, Stack, list[Integers]] | None = None

    @staticmethod
    def suits(problem: Problem) -> bool:
        return problem.graph.has_zeros and bool(problem.graph.cardinalities)

    def role(self, outlook: Outlook) -> Role | None:
        if self.should_stand_down(outlook):
            return None
        if self._reading:
            return Role.LIKELY
        if self._under_way is None:
            return Role.POSSIBLE if outlook.allows_many_samples else None
        needed = self.seconds_to_finish - self.seconds
        if needed < _LIKELY_WITHIN * outlook.seconds:
            return Role.LIKELY
        return Role.UNLIKELY if needed < _WITHIN_SIGHT * outlook.seconds else None

    @property
    def next_step(self) -> float:
        """A list is slow to weigh, so where many rows are coming, circuits are tried first."""
        has_rows = isinstance(self.problem, Request) and self.problem.rows > 1
        return self.shared_state.outlook.seconds / 16 if has_rows and not self.seconds else 0.0

    def compile(self, budget: Budget) -> Lower | None:
        graph = self.problem.graph
        seconds = budget.seconds
        if self._under_way is None:
            constraints = Constraints.of(graph.flat)
            self._under_way = constraints, Stack.start(constraints), []
            seconds = min(seconds, _FIRST_TRY)
        constraints, stack, blocks = self._under_way
        self._under_way = None  # so that an interrupted search is dropped, and never resumed
        per_step = costs.SECONDS_PER_BACKTRACKING_STEP
        count = len(graph.cardinalities)
        state_type = np.min_scalar_type(graph.flat.sizes.max() - 1)
        block = np.empty((1 + _BLOCK_STATES // count, count), np.int32)
        before = stack.steps
        last_step = stack.steps + 1 + int(seconds / per_step)
        while not stack.is_done and stack.steps < last_step and self.resident_bytes < budget.memory:
            solution_count = search(constraints, stack, block, last_step - stack.steps)
            blocks.append(block[:solution_count].T.astype(state_type, order="C"))
            self.resident_bytes += 2 * blocks[-1].nbytes + _BYTES_PER_SOLUTION * solution_count
        self.seconds += (stack.steps - before) * per_step
        if self.resident_bytes >= budget.memory:
            raise TooLargeError("The solutions do not fit in memory_limit.")
        if stack.is_done:
            states = np.hstack(blocks)
            columns = dict(zip(graph.cardinalities, states, strict=True))
            is_possible = all(f.scope or not f.has_zeros for f in graph.factors)
            return partial(_lower, columns, states.shape[1] if is_possible else 0)
        self.seconds_to_finish = self.seconds + (stack.steps_in_all() - stack.steps) * per_step
        self._under_way = constraints, stack, blocks
        return None


def _lower(columns: States, count: int, signature: Signature, _: Budget) -> Compiled:
    return Listed(signature, {v: column[:count] for v, column in columns.items()}, count)
