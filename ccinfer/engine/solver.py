"""The interface between the loop and the methods.

A solver is one way of answering one problem, and works in turns.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from ccinfer.compiled.base import Batch, Compiled, States
from ccinfer.compiled.request import Lower
from ccinfer.engine.estimate import Summary, Tally
from ccinfer.engine.schedule import Role
from ccinfer.engine.settings import Settings
from ccinfer.engine.shared_state import Outlook, SharedState
from ccinfer.errors import require
from ccinfer.model.question import Problem
from ccinfer.support.budget import Budget

_TRIAL = 0.02  # of the time or the samples; a few rounds, so that an error can be judged
_ROUNDING = 1e-9  # of a log


class Best(NamedTuple):
    """The best assignment found to a problem's maximised variables."""

    log_value: float = -math.inf
    states: tuple[int, ...] = ()

    @classmethod
    def among(cls, problem: Problem, columns: States) -> "Best":
        """Score the first row of states for every variable."""
        states = {variable: int(column[0]) for variable, column in columns.items()}
        return cls(problem.graph.log_value(states), tuple(states[v] for v in problem.maximized))

    @classmethod
    def load(cls, data: Any, problem: Problem) -> "Best":
        best = cls(float(data[0]), tuple(map(int, data[1])))
        if best.log_value != -math.inf:
            pairs = zip(best.states, problem.graph.shape(problem.maximized), strict=True)
            require(all(0 <= state < size for state, size in pairs), "best assignment")
        return best


class Solver(ABC):
    """Seconds here are forecast from sizes. An exception at any line must leave it valid."""

    method: str
    """What `method_` calls it."""
    kind: ClassVar[str]
    """What it is saved as, and what a user sees in the account of a run."""
    is_sampler = True
    waits_for: ClassVar[str | None] = None
    """A kind of solver that has to be idle first."""
    plan: object = None
    """Plain data, if a planner made this solver and a later plan may replace it."""
    is_quick = True
    """Whether a first round is sure to be short, so that it need not watch the clock."""
    runs_apart = False
    """Whether its next turn needs one core and nothing shared, and so can run beside another."""
    is_in_a_child = False
    """Whether another process does its work. The clock alone can then tell how much is done."""
    is_steady = True
    """Whether its last turn says anything of its pace. One spent on setting up does not."""
    is_typical = True
    """Whether that pace also says something of the machine's, and so of other solvers."""
    seconds_to_finish = math.inf
    samples_to_finish = 0.0
    """In all, to an exact answer."""
    seconds_to_resume = 0.0
    """Of a step that it has paused before."""
    resident_bytes = 0.0
    pace: float | None = None
    """Seconds by the clock for each second of forecast, once that has been measured."""
    log_lower_bound = -math.inf
    log_upper_bound = math.inf
    """Certain bounds on the problem's total, or on its maximum."""
    best = Best()

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem = problem
        self.settings = settings
        self.seconds = 0.0
        self.samples = 0
        self.elapsed = 0.0
        self.shared_state = SharedState()
        """Its part replaces this by the one that all of its solvers share."""
        self.new_solvers: list[Solver] = []
        """Solvers that this one has made, such as a `Solved`. Its part takes them in."""

    def role(self, outlook: Outlook) -> Role | None:
        """Say what a turn would be for, or None if it has no use for one. Change nothing."""
        return Role.SAMPLER if self.has_had(_TRIAL, outlook) else Role.WARM_UP

    def has_had(self, share: float, outlook: Outlook) -> bool:
        """Tell whether it has had this share of the time, or twice that of the samples."""
        has_drawn_enough = self.samples >= 2 * share * outlook.samples
        seconds = self.seconds * outlook.relative(self.pace)
        return has_drawn_enough or seconds >= share * outlook.seconds_in_all

    @property
    def next_step(self) -> float:
        """The seconds of what it must do next without a pause, setting up included."""
        return self.seconds_to_resume

    @property
    def variance(self) -> float:
        """The expected squared error of its estimate."""
        summary = self.summary()
        return summary.risk if summary else math.inf

    @property
    def is_flagged(self) -> bool:
        """Whether there is reason to think that its variance understates its error."""
        summary = self.summary()
        return self.is_guided or (summary is not None and summary.diagnostic is not None)

    def raise_lower_bound(self, log_mass: float) -> None:
        """Note that some states have this much mass, up to rounding."""
        certain = log_mass - _ROUNDING * (1 + abs(log_mass))
        self.log_lower_bound = max(self.log_lower_bound, certain)

    @abstractmethod
    def advance(self, budget: Budget, rng: np.random.Generator) -> None:
        """Work for about `budget.seconds` on each of its jobs, and draw at most its samples."""

    @property
    def is_guided(self) -> bool:
        """Whether it only reaches the evidence where beliefs, or its own earlier hits, lead it."""
        return False

    @property
    def is_sound(self) -> bool:
        """Whether it is doing so well that the others can do little but check on it."""
        return False

    @property
    def author(self) -> str:
        """The kind of solver that the answer is owed to."""
        return self.kind

    def summary(self) -> Summary | None:
        """Return the estimate of the posteriors and the total, if there is one."""
        return None

    @property
    def has_answer(self) -> bool:
        return self.best.log_value > -math.inf or self.summary() is not None

    @property
    def is_exact(self) -> bool:
        """Exact with no answer means that the evidence is impossible."""
        return False

    @property
    def effective_sample_size(self) -> float:
        return math.inf if self.is_exact else float(self.samples)

    def draws(self, rng: np.random.Generator) -> States:
        """Return the posterior draws that the question asked for."""
        raise NotImplementedError(f"method={self.method!r} cannot draw samples.")

    def dump(self) -> dict[str, Any]:
        """Return plain data, from which `load` carries on as if nothing had happened."""
        return {
            "seconds": self.seconds,
            "samples": self.samples,
            "elapsed": self.elapsed,
            "seconds_to_finish": self.seconds_to_finish,
            "log_bounds": [self.log_lower_bound, self.log_upper_bound],
            "best": list(self.best),
        }

    @classmethod
    def load(cls, data: Mapping[str, Any], problem: Problem, settings: Settings) -> Self:
        solver = cls(problem, settings)
        solver.restore(data)
        return solver

    def restore(self, data: Mapping[str, Any]) -> None:
        self.seconds = float(data["seconds"])
        self.samples = int(data["samples"])
        self.elapsed = float(data["elapsed"])
        self.seconds_to_finish = float(data["seconds_to_finish"])
        self.log_lower_bound, self.log_upper_bound = map(float, data["log_bounds"])
        self.best = Best.load(data["best"], self.problem)


class Attempt(Solver):
    """A solver that draws no samples. It works toward an end, and then offers the result."""

    is_sampler = False
    has_given_up = False
    unpicklable: ClassVar[tuple[str, ...]] = ()
    """Attributes that cannot be pickled, such as a paused generator. The class has defaults."""

    def should_stand_down(self, outlook: Outlook) -> bool:
        """Tell whether it has given up, or another solver is about to be exact, or time is up."""
        has_forecast = self.seconds_to_finish < math.inf  # so the one about to be may be itself
        is_overtaken = outlook.is_nearly_exact and not has_forecast
        return self.has_given_up or is_overtaken or outlook.is_overdue

    def succeed(
        self, answer: Tally | Best, compiled: Compiled | None = None, lower: Lower | None = None
    ) -> None:
        """Offer an exact answer, and what was compiled for it if later questions can use that."""
        solved = Solved.of(self.problem, self.settings, self.method, answer)
        solved.found_by = self.kind
        solved.compiled = compiled
        solved.lower = lower
        self.new_solvers.append(solved)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in self.unpicklable}


class Solved(Solver):
    """An exact answer, with what was compiled for it if that is of further use."""

    kind = "solved"
    total: Tally | None = None
    found_by = "tables"
    compiled: Compiled | None = None
    lower: Lower | None = None

    @classmethod
    def of(cls, problem: Problem, settings: Settings, method: str, answer: Tally | Best) -> Self:
        solved = cls(problem, settings)
        solved.method = method
        if isinstance(answer, Best):
            solved.best = answer
        elif answer.log_mass > -math.inf:
            solved.total = answer
        return solved

    @classmethod
    def replacing(cls, solver: Solver) -> Self:
        """Keep only the answer of a solver that has become exact."""
        summary = solver.summary()
        answer = Tally(summary.log_total, summary.posteriors) if summary else solver.best
        solved = cls.of(solver.problem, solver.settings, solver.method, answer)
        solved.samples = solver.samples
        solved.found_by = solver.author
        return solved

    def advance(self, budget: Budget, rng: np.random.Generator) -> None:
        pass

    @property
    def author(self) -> str:
        return self.found_by

    def draws(self, rng: np.random.Generator) -> States:
        assert self.compiled is not None
        picks = np.zeros(self.problem.question.draws, np.int64)
        return self.compiled.sample(Batch.single(), picks, rng, Budget(self.settings.memory))

    def take_lower(self) -> Lower | None:
        """Hand it over, or else every stored answer would hold on to a circuit."""
        lower = self.lower
        self.lower = None
        return lower

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"compiled": None, "lower": None}

    def summary(self) -> Summary | None:
        return self._summary

    @cached_property
    def _summary(self) -> Summary | None:
        return Summary.exact(self.total) if self.total else None

    @property
    def has_answer(self) -> bool:
        return self.total is not None or self.best.log_value > -math.inf

    @property
    def is_exact(self) -> bool:
        return True

    def dump(self) -> dict[str, Any]:
        return super().dump() | {
            "method": self.method,
            "found_by": self.found_by,
            "total": self.total and self.total.dump(),
        }

    def restore(self, data: Mapping[str, Any]) -> None:
        super().restore(data)
        self.method = str(data["method"])
        self.found_by = str(data["found_by"])
        self.total = data["total"] and Tally.load(data["total"], self.problem.outputs.count)


Method = Callable[[Problem, Settings], Sequence[type[Solver]]]
"""Lists the solvers that should stand by for a problem."""
