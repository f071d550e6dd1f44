"""Compile the whole model along the best order: as dense tables, or by the chosen backend."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ccinfer.backends.base import CircuitBackend
from ccinfer.backends.sdd import SddBackend
from ccinfer.backends.table import TableBackend
from ccinfer.compiled.base import Compiled
from ccinfer.compiled.dense.program import WORTH_COMPILING
from ccinfer.compiled.dense.route import BATCH_BYTES
from ccinfer.compiled.request import Request, blueprint_for
from ccinfer.engine.estimate import Tally
from ccinfer.engine.schedule import Role
from ccinfer.engine.shared_state import Outlook
from ccinfer.engine.solver import Attempt
from ccinfer.errors import TooLargeError
from ccinfer.methods.counting.logic import is_mostly_logic
from ccinfer.methods.elimination.ordering import Ordering
from ccinfer.support import costs
from ccinfer.support.budget import Budget
from ccinfer.support.steps import Job

_MOST_FACTORS_TO_TRY = 2000  # each of which takes PySDD a while, however small the circuit is


class _Option(NamedTuple):
    """One way to compile the model."""

    backend: CircuitBackend
    seconds: float
    """To compile, and to evaluate all rows."""
    most_edges: float = math.inf

    @property
    def is_speculative(self) -> bool:
        """Whether it ignores the forecast, and is instead abandoned at `most_edges`."""
        return self.most_edges < math.inf


class WholeModel(Attempt):
    """Answers a `Request` by the option that is quickest for all rows, if it is quick enough."""

    method = "exact"
    kind = "whole model"
    waits_for = Ordering.kind
    problem: Request

    _refused: tuple[tuple[CircuitBackend, bool], ...] = ()
    """The options that were too large: the backend of each, and whether it was speculative."""
    _under_way: tuple[_Option, Job[Compiled]] | None = None

    def role(self, outlook: Outlook) -> Role | None:
        if not (self._under_way or self._quickest()):
            return None
        return Role.LIKELY if self.next_step > costs.NEARLY_FREE / 4 else Role.FREE

    @property
    def next_step(self) -> float:
        """Other compilers may find far less to evaluate, so they get a share of its price."""
        if self._under_way:
            return 0.0
        option = self._quickest()
        if option is None:
            return 0.0
        return min(option.seconds, self.shared_state.outlook.seconds) / 4

    def advance(self, budget: Budget, rng: np.random.Generator) -> None:
        if self._under_way is None:
            option = self._quickest()
            tree = self.shared_state.tree
            assert option is not None
            assert tree is not None
            room = Budget(self.settings.memory, edges=option.most_edges)
            steps = option.backend.share_in_steps(blueprint_for(self.problem, tree), room)
            self._under_way = option, Job(steps)
        option, job = self._under_way
        self._under_way = None
        with suppress(TooLargeError):
            job.step()
            if not job.is_done:
                self._under_way = option, job
                return
            if job.result.bytes_per_row <= max(self.settings.memory, BATCH_BYTES):
                self.succeed(Tally(0.0, np.empty(0)), job.result)
                return
        self._refused += ((option.backend, option.is_speculative),)

    def _quickest(self) -> _Option | None:
        if self.shared_state.tree is None:
            return None
        allowed = max(self.problem.seconds_to_use, costs.NEARLY_FREE)
        options = [
            option
            for option in self._options()
            if option.seconds <= allowed
            and (option.backend, option.is_speculative) not in self._refused
        ]
        return min(options, key=lambda option: option.seconds, default=None)

    def _options(self) -> Iterator[_Option]:
        """Yield each way to compile. The presolve's tables ignore the size limit."""
        backend = self.settings.backend
        size_limit = self.settings.size_limit or math.inf
        yield _Option(backend, self._seconds(backend, size_limit))
        if self.settings.presolve:
            yield _Option(self._tables, self._seconds(self._tables, math.inf))
        if self._may_be_far_smaller and self._seconds(self._tables, math.inf) > costs.NEARLY_FREE:
            seconds = min(self._seconds(self._tables, math.inf), self._seconds_to_compile) / 2
            affordable_edges = seconds / backend.costs.compile_seconds_per_edge
            yield _Option(backend, 0.0, min(size_limit, affordable_edges))

    @cached_property
    def _tables(self) -> TableBackend:
        return self.settings.tables

    @cached_property
    def _may_be_far_smaller(self) -> bool:
        """Whether constraints may leave an SDD far below its forecast, which counts every cell."""
        is_sdd = self.settings.presolve and isinstance(self.settings.backend, SddBackend)
        is_short = len(self.problem.graph.factors) < _MOST_FACTORS_TO_TRY
        return is_sdd and is_short and self.problem.rows > 1 and is_mostly_logic(self.problem.graph)

    @property
    def _seconds_to_compile(self) -> float:
        """The most that compiling may take. If tables would do too, it must be sure to end."""
        if not self.settings.presolve:
            return math.inf
        return max(self.shared_state.outlook.seconds_in_all / 2, costs.NEARLY_FREE)

    def _seconds(self, backend: CircuitBackend, size_limit: float) -> float:
        """Forecast the time to compile and evaluate all rows, or infinity if it would not fit."""
        request = self.problem
        tree = self.shared_state.tree
        assert tree is not None
        prices = backend.costs_for(request.signature.purpose)
        size = backend.predict_size(request.graph, tree)
        is_dense = isinstance(backend, TableBackend)  # whose memory is only known once it is built
        is_too_large = size * prices.bytes_per_edge > self.settings.memory and not is_dense
        if size > size_limit or is_too_large:
            return math.inf
        if is_dense and request.rows * size <= WORTH_COMPILING:  # so no kernel is waited for
            return 0.0
        if size * prices.compile_seconds_per_edge > self._seconds_to_compile:
            return math.inf
        per_edge = prices.compile_seconds_per_edge + request.rows * prices.count_seconds_per_edge
        return size * per_edge
