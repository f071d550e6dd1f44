"""One circuit for all rows, each in a lane of its own."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial

from ccinfer.backends.base import Blueprint, CircuitBackend, Counts, Recompiling, SharedCircuit
from ccinfer.backends.table import TableBackend
from ccinfer.backends.table.program import WORTH_COMPILING
from ccinfer.engine.settings import Settings
from ccinfer.engine.workers import Team
from ccinfer.errors import TooLargeError
from ccinfer.model.observers import Observed
from ccinfer.structure.peeling import is_hopelessly_wide
from ccinfer.structure.portfolio import find_tree
from ccinfer.support import costs
from ccinfer.support.arrays import Integers
from ccinfer.support.budget import Budget

_BATCH_ENTRIES, _BATCH_SECONDS, _FEWEST_ROWS = 2**20, 0.2, 8


def compile_for(
    seen: Observed, wanted: Sequence[int], settings: Settings, seconds: float
) -> Team[SharedCircuit] | None:
    """Return None if no circuit is forecast to take less than half of `seconds` for each row."""
    graph, count = seen.graph, len(seen.states)
    if is_hopelessly_wide(free := graph.without(seen.given)):
        return None
    tree = find_tree(free, count * TableBackend.costs.count_seconds_per_edge, seconds / 4)
    blueprint = Blueprint(graph, seen.given, tree, [(variable,) for variable in wanted])

    def forecast(backend: CircuitBackend, size_limit: float) -> float:
        prices, size = backend.costs, backend.predict_size(graph, tree)
        if size > size_limit or size * prices.bytes_per_edge > settings.memory:
            return math.inf
        return size * (prices.compile_seconds_per_edge + count * prices.count_seconds_per_edge)

    options = [(forecast(settings.backend, settings.size_limit or math.inf), settings.backend)]
    if settings.presolve:
        is_small = count * tree.total_cells <= WORTH_COMPILING  # so no kernel is waited for
        options.append((0.0 if is_small else forecast(settings.tables, math.inf), settings.tables))
    for needed, backend in sorted(options, key=lambda option: option[0]):
        if needed <= count * seconds / 2:
            with suppress(TooLargeError):
                circuit = (recipe := partial(backend.share, blueprint))(Budget(settings.memory))
                return Team(recipe, circuit, is_threadsafe=not isinstance(circuit, Recompiling))
    return None


def count_all(team: Team[SharedCircuit], states: Integers, budget: Budget) -> Iterator[Counts]:
    circuit = team.tools(budget)
    in_time = _BATCH_SECONDS / max(circuit.seconds_per_row, 1e-9)
    step = max(
        _FEWEST_ROWS, int(min(_BATCH_ENTRIES / (circuit.blueprint.offsets[-1] + 1), in_time))
    )
    is_quick = len(states) * circuit.seconds_per_row < costs.NEARLY_FREE
    jobs = 1 if is_quick else team.room_for(budget, circuit.bytes_per_row)
    tasks = [(states[start : start + step],) for start in range(0, len(states), step)]
    return team.map(jobs, type(circuit).count, tasks, Budget(budget.memory / jobs))
