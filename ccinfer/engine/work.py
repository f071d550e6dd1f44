"""The work on one question: its solvers, and what they have found so far."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np

from ccinfer.engine import rivals
from ccinfer.engine.estimate import Summary
from ccinfer.engine.planning import Method
from ccinfer.engine.settings import Limits, Settings
from ccinfer.engine.solver import Solver
from ccinfer.errors import AllSamplesRejectedError, ImpossibleEvidenceError
from ccinfer.model.question import Problem

_LONGEST_HISTORY = 500


@dataclass(eq=False)
class Part:
    """A piece of the problem that shares no variable with the rest, and its rival solvers."""

    problem: Problem
    share: float = 1.0
    """Of the time."""
    solvers: list[Solver] = field(default_factory=list)
    dropped_samples: int = 0
    planned_seconds: float = 0.0
    planned_samples: float = 0.0
    _judged: tuple[list[Summary | None], Summary] | None = None

    @property
    def samples(self) -> int:
        return self.dropped_samples + sum(solver.samples for solver in self.solvers)

    @property
    def seconds(self) -> float:
        return sum(solver.seconds for solver in self.solvers)

    @property
    def has_answer(self) -> bool:
        return any(solver.has_answer for solver in self.solvers)

    @property
    def is_exact(self) -> bool:
        return any(solver.is_exact for solver in self.solvers)

    @property
    def leader(self) -> Solver:
        """The solver whose answer is reported."""
        return rivals.leader(self.solvers)

    @property
    def summary(self) -> Summary:
        found = [solver.summary() for solver in self.solvers]
        if len(found) == 1 and found[0]:
            return found[0]
        if self._judged is None or list(map(id, found)) != list(map(id, self._judged[0])):
            self._judged = found, rivals.verdict(self.solvers)
        return self._judged[1]

    @property
    def log_bounds(self) -> tuple[float, float]:
        lower = max((solver.log_lower_bound for solver in self.solvers), default=-math.inf)
        return lower, min((solver.log_upper_bound for solver in self.solvers), default=math.inf)

    def keep(self, solvers: Sequence[Solver]) -> None:
        dropped = self.samples - sum(solver.samples for solver in solvers)
        self.solvers[:], self.dropped_samples = solvers, dropped


class Work(ABC):
    """A subclass for each kind of question reads the answer off the solvers."""

    always_meets_tol = True
    """If not, a tolerance alone does not lift the default limit on a call."""

    def __init__(
        self, problem: Problem, settings: Settings, rng: np.random.Generator, method: Method
    ) -> None:
        self.problem, self.settings, self.rng, self.method = problem, settings, rng, method
        self.asked = problem
        """What the user asked, which `problem` may be derived from."""
        self.parts = [Part(problem)]
        self.seconds = 0.0
        """Forecast ones, which unlike the `elapsed` ones are the same on every run."""
        self.elapsed = 0.0

    @cached_property
    def history(self) -> list[dict[str, Any]]:
        """An answer that took no rounds has one record, which is only made if it is read."""
        return [self._record(0.0)] if self.is_finished and self.has_answer else []

    @property
    @abstractmethod
    def margin(self) -> float:
        """What `tol` is compared with."""

    @abstractmethod
    def progress(self) -> dict[str, Any]:
        """Describe the answer so far, for the history."""

    @abstractmethod
    def complaint(self, limits: Limits) -> str | None:
        """Say why the answer should not be trusted, and what to change."""

    @property
    def status(self) -> str:
        """A few words for the progress bar."""
        margin = f", margin {self.margin:.1e}" if math.isfinite(self.margin) else ""
        return f"{self.samples:,} samples{margin}"

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _is_borrowed=True)

    def take_ownership(self) -> None:
        """Copy unpickled arrays before changing any: joblib and Dask hand them over read-only."""
        if vars(self).pop("_is_borrowed", False):
            shared = {id(kept): kept for kept in (self.asked.network, self.settings, self.rng)}
            vars(self).update(copy.deepcopy(vars(self), shared))

    def finished_by(self, *solvers: Solver) -> Self:
        """Take an exact answer for each part, found outside the loop."""
        for part, solver in zip(self.parts, solvers, strict=True):
            part.solvers.append(solver)
        return self

    def note_round(self, elapsed: float) -> None:
        if self.has_answer:
            history = vars(self).setdefault("history", [])
            if len(history) >= _LONGEST_HISTORY:
                del history[1::2]
            history.append(self._record(elapsed))

    def _record(self, elapsed: float) -> dict[str, Any]:
        return {"n_samples": self.samples, "seconds": elapsed, **self.progress()}

    @property
    def samples(self) -> int:
        return sum(part.samples for part in self.parts)

    @property
    def has_answer(self) -> bool:
        return all(part.has_answer for part in self.parts)

    @property
    def is_impossible(self) -> bool:
        return any(part.is_exact and not part.has_answer for part in self.parts)

    @property
    def is_finished(self) -> bool:
        return all(part.is_exact for part in self.parts) or self.is_impossible

    @property
    def is_exact(self) -> bool:
        """Whether the answer to what was asked is exact."""
        return self.is_finished

    @property
    def is_worth_keeping(self) -> bool:
        return self.has_answer or (self.samples > 0 and not self.is_impossible)

    @property
    def leading_method(self) -> str:
        """The method of the largest part that is not exact, if there is one."""
        self.check_has_answer()
        return max(self.parts, key=lambda part: (not part.is_exact, part.share)).leader.method

    @property
    def effective_sample_size(self) -> float:
        if not self.has_answer:
            return 0.0
        return min((part.leader.effective_sample_size for part in self.parts), default=math.inf)

    def check_has_answer(self) -> None:
        if self.has_answer:
            return
        if self.is_impossible:
            raise ImpossibleEvidenceError
        raise AllSamplesRejectedError(
            f"All {self.samples:,} samples were rejected, so the evidence is very unlikely "
            "or impossible. Allow more time or samples, or a larger size_limit."
        )
