"""Compile the whole model along the best order: as dense tables, or by the chosen backend."""

import math
from functools import cached_property

import numpy as np

from ccinfer.backends.base import CircuitBackend
from ccinfer.backends.table import TableBackend
from ccinfer.compiled.base import Compiled
from ccinfer.compiled.dense.program import WORTH_COMPILING
from ccinfer.compiled.dense.route import BATCH_BYTES
from ccinfer.compiled.request import Request, blueprint_for
from ccinfer.engine.estimate import Tally
from ccinfer.engine.findings import Outlook
from ccinfer.engine.schedule import Role
from ccinfer.engine.solver import Attempt
from ccinfer.errors import TooLargeError
from ccinfer.methods.elimination.ordering import Ordering
from ccinfer.support import costs
from ccinfer.support.budget import Budget
from ccinfer.support.steps import Job


class WholeModel(Attempt):
    """For a request. It takes the quicker way for all rows together, if that is quick enough."""

    method, kind, waits_for = "exact", "whole model", Ordering.kind
    problem: Request

    _refused: tuple[CircuitBackend, ...] = ()
    _under_way: tuple[CircuitBackend, Job[Compiled]] | None = None

    def role(self, outlook: Outlook) -> Role | None:
        if not (self._under_way or self._quickest()):
            return None
        return Role.LIKELY if self.next_step > costs.NEARLY_FREE / 4 else Role.FREE

    @property
    def next_step(self) -> float:
        """Other compilers may find far less to evaluate, so they get a share of its price."""
        if self._under_way or (backend := self._quickest()) is None:
            return 0.0
        limit = next(limit for known, limit in self._backends if known is backend)
        return min(self._seconds(backend, limit), self.findings.outlook.seconds) / 4

    def advance(self, budget: Budget, rng: np.random.Generator) -> None:
        if self._under_way is None:
            backend, tree = self._quickest(), self.findings.tree
            assert backend is not None
            assert tree is not None
            room = Budget(self.settings.memory)
            steps = backend.share_in_steps(blueprint_for(self.problem, tree), room)
            self._under_way = backend, Job(steps)
        (backend, job), self._under_way = self._under_way, None
        try:
            job.step()
        except TooLargeError:
            self._refused += (backend,)
            return
        if not job.is_done:
            self._under_way = backend, job
        elif job.result.bytes_per_row > max(self.settings.memory, BATCH_BYTES):
            self._refused += (backend,)
        else:
            self.succeed(Tally(0.0, np.empty(0)), job.result)

    def _quickest(self) -> CircuitBackend | None:
        if self.findings.tree is None:
            return None
        quickest, least = None, max(self.problem.seconds_to_use, costs.NEARLY_FREE)
        for backend, size_limit in self._backends:
            if backend not in self._refused and self._seconds(backend, size_limit) <= least:
                quickest, least = backend, self._seconds(backend, size_limit)
        return quickest

    @cached_property
    def _backends(self) -> list[tuple[CircuitBackend, float]]:
        """With the most edges that each may have. The presolve ignores the size limit."""
        settings = self.settings
        chosen = [(settings.backend, settings.size_limit or math.inf)]
        return [*chosen, (settings.tables, math.inf)] if settings.presolve else chosen

    @property
    def _seconds_to_compile(self) -> float:
        """Where tables would do as well, a circuit must be sure to be ready in time."""
        seconds = self.findings.outlook.seconds_in_all / 2 if self.settings.presolve else math.inf
        return max(seconds, costs.NEARLY_FREE)

    def _seconds(self, backend: CircuitBackend, size_limit: float) -> float:
        request, tree = self.problem, self.findings.tree
        assert tree is not None
        prices = backend.costs_for(request.signature.purpose)
        size = backend.predict_size(request.graph, tree)
        is_dense = isinstance(backend, TableBackend)  # whose memory is only known once it is built
        if size > size_limit or (
            size * prices.bytes_per_edge > self.settings.memory and not is_dense
        ):
            return math.inf
        if is_dense and request.rows * size <= WORTH_COMPILING:  # so no kernel is waited for
            return 0.0
        if size * prices.compile_seconds_per_edge > self._seconds_to_compile:
            return math.inf
        per_edge = prices.compile_seconds_per_edge + request.rows * prices.count_seconds_per_edge
        return size * per_edge
