"""What the user has asked for: how to work, and when one call stops."""

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from numbers import Integral, Real

from ccinfer.backends.base import CircuitBackend
from ccinfer.backends.table import TableBackend
from ccinfer.errors import warn
from ccinfer.support import clock
from ccinfer.support.costs import DEFAULT_SECONDS

_LEAST_LEFT = 0.1  # of a time limit, for a last step


@dataclass(frozen=True)
class Settings:
    """The estimator's parameters, checked. They stay the same for the life of an estimate."""

    backend: CircuitBackend
    size_limit: float | None
    """None leaves it to the planner."""
    policy: str | Callable[..., Hashable]
    order: str
    proposal: str | Mapping[Hashable, object]
    presolve: bool
    memory: float
    method: str
    numbers: str = "auto"

    @property
    def tables(self) -> TableBackend:
        """The backend for work on dense tables."""
        return self.backend if isinstance(self.backend, TableBackend) else TableBackend()

    @property
    def for_states(self) -> "Settings":
        """For draws and maxima. States are read back from a leaf, which takes a fixed cutset."""
        backend = self.tables if self.presolve else self.backend
        return replace(self, backend=backend, policy="cutset", proposal="lookahead")

    def warn_if_bypassed(self) -> None:
        """Call this when the presolve has answered, which runs no code of the user's."""
        is_ours = type(self.backend).__module__.startswith("ccinfer.")
        has_own_policy = callable(self.policy)
        if self.presolve and (has_own_policy or not is_ours):
            unused = "policy" if has_own_policy else "backend"
            warn(
                f"The presolve has answered exactly, so your {unused} played no part. "
                "Pass presolve=False to put it to work.",
                UserWarning,
            )


@dataclass(frozen=True)
class Limits:
    """When one call stops, how many cores it may use, and who watches it."""

    n_samples: int | None = None
    time_limit: float | None = None
    tol: float | None = None
    n_jobs: int | None = None
    show_progress: bool = False
    verbose: bool = False
    """Whether to print an account of each call."""
    after_round: Callable[[], None] | None = None
    is_quiet: bool = False
    """Whether the caller sees to any warning about the answer."""
    usual_seconds: float = DEFAULT_SECONDS
    """Of work, if there is no time limit."""
    started: float = field(default_factory=clock.now)

    def __post_init__(self) -> None:
        if self.n_jobs is not None and not (isinstance(self.n_jobs, Integral) and self.n_jobs != 0):
            raise ValueError(
                f"n_jobs must be None or an integer other than 0, not {self.n_jobs!r}."
            )
        if self.n_samples is not None and not is_positive(self.n_samples, Integral):
            raise ValueError(
                f"n_samples must be None or a positive integer, not {self.n_samples!r}."
            )
        for name, value in (("time_limit", self.time_limit), ("tol", self.tol)):
            if value is not None and not (is_positive(value, Real) and math.isfinite(value)):
                raise ValueError(f"{name} must be None or a positive finite number, not {value!r}.")

    @property
    def for_one_of_many(self) -> "Limits":
        """The same afresh, on one core and in silence."""
        return Limits(
            self.n_samples,
            self.time_limit,
            self.tol,
            is_quiet=True,
            usual_seconds=self.usual_seconds,
        )

    def shared_by(self, count: float) -> "Limits":
        """Return the part for each of so many questions, afresh."""
        is_timed = self.time_limit or not (self.n_samples or self.tol)
        return replace(
            self,
            n_samples=self.n_samples and math.ceil(self.n_samples / count),
            time_limit=self.time_limit and self.time_limit / count,
            usual_seconds=self.usual_seconds / (count if is_timed else 1),
            started=clock.now(),
        )

    @property
    def remaining(self) -> "Limits":
        """What is left of the time limit, afresh. A last step is never left with nothing."""
        if self.time_limit is None:
            return self
        left = max(self.started + self.time_limit - clock.now(), _LEAST_LEFT * self.time_limit)
        return replace(self, time_limit=left, started=clock.now())

    def only_time(self, seconds: float) -> "Limits":
        """For a step that draws no samples. It goes by the clock if this call does."""
        return replace(
            self,
            n_samples=None,
            tol=None,
            time_limit=self.time_limit and seconds,
            usual_seconds=seconds,
            verbose=False,
            is_quiet=True,
            started=clock.now(),
        )

    @property
    def seconds(self) -> float:
        """The time to plan for."""
        return self.time_limit or self.usual_seconds


def is_positive(value: object, kind: type) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool) and bool(value > 0)  # type: ignore[operator]
