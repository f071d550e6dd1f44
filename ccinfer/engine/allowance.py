"""How a plan's time is shared out, and what has been spent of it."""

from dataclasses import dataclass

from ccinfer.budget import Budget

ORDER_SHARE, PRESOLVE_ORDER_SHARE = 0.2, 0.35
LADDER_SHARE = 0.08
COMPILE_SHARE = 0.12
LOOKAHEAD_SHARE = 0.05
EXACT_SHARE = 0.7  # of the time left, so that a forecast may be a little off
SECONDS_PER_FACTOR = 1.2e-4  # for the quickest plan that samples
SAMPLES_FOR_A_RACE = 5_000  # fewer cannot tell which of two plans is the better


@dataclass
class Allowance:
    """Seconds here are forecast from sizes. Only `budget` knows the clock, and only to give up."""

    seconds: float
    most_samples: float
    budget: Budget
    has_deadline: bool = False
    needs_answer: bool = True
    jobs: int = 1
    spent: float = 0.0

    @property
    def seconds_for_exact(self) -> float:
        return EXACT_SHARE * (self.seconds - self.spent)
