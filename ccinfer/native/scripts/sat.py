"""Use a CDCL SAT solver to find a model, and to draw models with known probabilities."""

import math
import random
from collections.abc import Iterator
from typing import Any

_CONFLICTS = 20_000  # the budget of one SAT call in a draw; if it runs out, the state is allowed


def solve(clauses: list[list[int]], draws: dict[str, Any] | None = None) -> Iterator[Any]:
    """Yield the true literals of a model, or None if there is none. Then yield any draws."""
    from pysat.solvers import Cadical195, Glucose4  # noqa: PLC0415 (an optional dependency)

    solver_class = Glucose4 if draws else Cadical195
    with solver_class(bootstrap_with=clauses) as solver:
        model = solver.get_model() if solver.solve() else None
        yield model
        if draws and model is not None:
            rng = random.Random(draws["seed"])
            for _ in range(draws["count"]):
                yield _draw(solver, set(model), draws["literals"], draws["probabilities"], rng)


def _draw(
    solver: Any,
    witness: set[int],
    literals: list[list[int]],
    probabilities: list[list[float]],
    rng: random.Random,
) -> tuple[list[int], float]:
    """Return a state for each variable, and the log probability of that.

    Each state is drawn among those that can still be extended to a model, so the proposal is
    backtrack-free. `witness` is a model of the choices so far, which saves a call for its state.
    """
    states = []
    log_probability = 0.0
    chosen: list[int] = []
    implied: set[int] = set()
    for state_literals, weights in zip(literals, probabilities, strict=True):
        witnesses = {}
        for state, literal in enumerate(state_literals):
            if literal in witness:
                witnesses[state] = witness
            elif -literal not in implied:
                solver.conf_budget(_CONFLICTS)
                answer = solver.solve_limited([*chosen, literal])
                if answer is not False:
                    witnesses[state] = set(solver.get_model() if answer else ())
        if not witnesses:  # only after a call that ran out of conflicts
            return [0] * len(literals), math.inf
        (state,) = rng.choices(list(witnesses), [weights[state] for state in witnesses])
        log_probability += math.log(weights[state] / sum(weights[other] for other in witnesses))
        states.append(state)
        witness = witnesses[state]
        if state_literals[state] not in implied:
            chosen.append(state_literals[state])
            _, propagated = solver.propagate(chosen)
            implied = set(propagated)
    return states, log_probability
