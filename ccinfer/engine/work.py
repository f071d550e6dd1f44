"""The work on one question: its solvers, and what they have found so far."""

import copy
import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from ccinfer.engine import combination
from ccinfer.engine.part import Part
from ccinfer.engine.settings import Limits, Settings
from ccinfer.engine.solver import Method, Solver
from ccinfer.errors import AllSamplesRejectedError
from ccinfer.model.question import Problem

NEVER_DRAWN = np.random.default_rng(0)  # seeding a new one is a twentieth of a small query

_LONGEST_HISTORY = 500


class Effort(NamedTuple):
    """What one kind of solver has used, over all calls."""

    seconds: float = 0.0
    """By the clock."""
    samples: int = 0


class Work(ABC):
    """A subclass for each kind of question reads the answer off the solvers."""

    always_meets_tol = True
    """If not, a tolerance alone does not lift the default limit on a call."""

    def __init__(
        self, problem: Problem, settings: Settings, rng: np.random.Generator, method: Method
    ) -> None:
        self.problem = problem
        self.settings = settings
        self.rng = rng
        self.method = method
        self.asked = problem
        """What the user asked, which `problem` may be derived from."""
        self.parts = [Part(problem)]
        self.seconds = 0.0
        """Forecast ones, which unlike the `elapsed` ones are the same on every run."""
        self.elapsed = 0.0
        self.efforts: dict[str, Effort] = {}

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
    def warning(self, limits: Limits) -> str | None:
        """Say why the answer should not be trusted, and what to change."""

    @property
    def status(self) -> str:
        """A few words for the progress bar."""
        margin = f", margin {self.margin:.1e}" if math.isfinite(self.margin) else ""
        return f"{self.samples:,} samples{margin}"

    def fraction_done(self, of_limits: float) -> float:
        """For the progress bar."""
        return of_limits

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
            part.admit(solver)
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
    def is_sampled(self) -> bool:
        return all(part.is_sampled for part in self.parts)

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
        return min(combination.leading(part.solvers).effective_sample_size for part in self.parts)

    def check_has_answer(self) -> None:
        if self.has_answer:
            return
        if self.is_impossible:
            raise self.asked.question.evidence.impossible(self.asked.network)
        raise self._rejection()

    def check_is_possible(self) -> None:
        self.check_has_answer()
        if not all(part.is_possible for part in self.parts):
            raise self._rejection()

    def _rejection(self) -> AllSamplesRejectedError:
        return AllSamplesRejectedError(
            f"All {self.samples:,} samples were rejected, so the evidence is very unlikely "
            "or impossible. Allow more time or samples, or a larger size_limit."
        )
