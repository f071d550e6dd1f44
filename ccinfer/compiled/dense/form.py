"""The dense form: a program of contractions for each purpose, laid out when first needed."""

from collections.abc import Iterator

import numpy as np

from ccinfer.compiled.base import Batch, Blueprint, Compiled, Counts, Purpose, Ranked, States
from ccinfer.compiled.dense.maxima import Maxima
from ccinfer.compiled.dense.program import TOO_LARGE, Derivatives, Draws, Program
from ccinfer.errors import TooLargeError
from ccinfer.support.arrays import Floats, Integers
from ccinfer.support.budget import Budget
from ccinfer.support.steps import Steps, finish

_MOST_CELLS = 2**62  # that an index can count


class Dense(Compiled):
    signature: Blueprint

    def __init__(self, blueprint: Blueprint) -> None:
        if blueprint.tree.total_cells > _MOST_CELLS:
            raise TooLargeError(TOO_LARGE)
        self.signature = blueprint
        self._programs: dict[type[Program], Program] = {}
        self._main: Program | Maxima
        if blueprint.purpose is Purpose.MAXIMA:
            self._main = Maxima(blueprint)
        else:
            self._main = self._program(_PROGRAMS[blueprint.purpose])
        self.size = self._main.size
        self.seconds_to_build = self._main.seconds_to_build
        self._update_price()

    @property
    def resident_bytes(self) -> float:
        return sum(program.resident_bytes for program in self._programs.values())

    def gradient(self, batch: Batch, budget: Budget) -> Counts:
        return finish(self._count(Program, batch, budget), budget)

    def log_derivatives(self, batch: Batch, budget: Budget) -> Counts:
        return finish(self._count(Derivatives, batch, budget), budget)

    def evaluate_in_steps(self, batch: Batch, budget: Budget) -> Steps[Counts]:
        if self.signature.purpose in (Purpose.POSTERIORS, Purpose.DRAWS):
            return self._count(Program, batch, budget)
        return super().evaluate_in_steps(batch, budget)

    def log_max(self, batch: Batch, budget: Budget) -> Floats:
        return Maxima(self.signature).log_max(batch, budget)

    def best(self, batch: Batch, k: int, budget: Budget) -> Iterator[Ranked]:
        for log_value, states in Maxima(self.signature).best(batch, k, budget):
            yield log_value, states | self._given_states(batch)

    def sample(
        self, batch: Batch, picks: Integers, rng: np.random.Generator, budget: Budget
    ) -> States:
        if Program in self._programs:
            self._programs[Program].release()
        program = self._program(Draws)
        assert isinstance(program, Draws)
        return self._with_given(program.sample(batch, picks, rng, budget), batch, picks)

    def _program(self, kind: type[Program]) -> Program:
        if kind not in self._programs:
            self._programs[kind] = kind(self.signature)
        return self._programs[kind]

    def _count(self, kind: type[Program], batch: Batch, budget: Budget) -> Steps[Counts]:
        """Run a program, and keep the forecasts up to date between its steps."""
        steps = self._program(kind).count(batch, budget)
        while True:
            try:
                seconds = next(steps)
            except StopIteration as end:
                counts: Counts = end.value
                return counts
            self._update_price()  # a program that has had to turn to logs takes far longer
            yield seconds

    def _update_price(self) -> None:
        self.seconds_per_row, self.shared_seconds_per_row, self.bytes_per_row = self._main.price


_PROGRAMS: dict[Purpose, type[Program]] = {
    Purpose.POSTERIORS: Program,
    Purpose.DERIVATIVES: Derivatives,
    Purpose.DRAWS: Draws,
}
