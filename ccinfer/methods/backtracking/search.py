"""Depth-first search with forward checking, fewest states first (Haralick and Elliott, 1980)."""

from typing import NamedTuple, Self

import numpy as np

from ccinfer.jit import kernel, lean_kernel
from ccinfer.model.flat import FlatGraph, Ragged
from ccinfer.support.arrays import Integers

_DEPTH, _TRAIL, _STEPS = range(3)  # in `Stack.counters`
_VARIABLE, _STATE = range(2)  # the columns of `Stack.trail`
_OPEN_COUNT, _PLACE_SUM = range(2)  # and of `Stack.open_places`
_NONE = -1
_COPIES_PER_STEP = 2  # states of a solution that are stored in the time of one step


class Constraints(NamedTuple):
    """The zeros of a graph. A *place* is an index into the items of its scopes."""

    graph: FlatGraph
    offsets: Integers
    places: Ragged
    """For each variable, its places among the scopes of the factors that have zeros."""
    factors: Integers
    """The factor of each place."""

    @classmethod
    def of(cls, graph: FlatGraph) -> Self:
        factors = graph.scopes.rows
        has_zeros = np.minimum.reduceat(graph.logs, graph.table_starts[:-1]) == -np.inf
        places = np.flatnonzero(has_zeros[factors])
        by_variable = Ragged.grouping(graph.scopes.items[places], places, len(graph.sizes))
        return cls(graph, graph.offsets, by_variable, factors)


class Stack(NamedTuple):
    """All that a paused search needs to go on."""

    counters: Integers
    """The depth, the length of the trail, and the steps of work so far."""
    variables: Integers
    """In the order of their depths, and then those that have no state yet."""
    states: Integers
    domain_sizes: Integers
    is_pruned: Integers
    """For each state of each variable."""
    trail: Integers
    """The variable and state of each pruning, so that it can be undone."""
    cells: Integers
    """For each factor, the cell that the states so far select."""
    open_places: Integers
    """For each factor, how many of its variables have no state, and the sum of their places.

    Once only one is left, that sum is its place.
    """
    trail_marks: Integers
    """For each depth, the length of the trail when the search came down to it."""
    step_marks: Integers
    """Likewise, the steps of work."""
    tried: Integers
    """For each depth, how many states its variable has tried."""

    @classmethod
    def start(cls, constraints: Constraints) -> Self:
        graph = constraints.graph
        count = len(constraints.graph.sizes)
        lengths = np.diff(graph.scopes.starts)
        places = np.bincount(constraints.factors, np.arange(lengths.sum()), len(lengths))
        stack = cls(
            counters=np.zeros(3, np.int64),
            variables=np.arange(count),
            states=np.full(count, _NONE),
            domain_sizes=graph.sizes.copy(),
            is_pruned=np.zeros(constraints.offsets[-1], np.int64),
            trail=np.zeros((constraints.offsets[-1], 2), np.int64),
            cells=graph.table_starts[:-1].copy(),
            open_places=np.column_stack([lengths, places]).astype(np.int64),
            trail_marks=np.zeros(count, np.int64),
            step_marks=np.zeros(count + 1, np.int64),
            tried=np.zeros(count, np.int64),
        )
        _begin(constraints, stack)
        return stack

    @property
    def is_done(self) -> bool:
        return bool(self.counters[_DEPTH] < 0)

    @property
    def steps(self) -> int:
        return int(self.counters[_STEPS])

    def steps_in_all(self) -> float:
        """Estimate the whole search, with untried branches like tried ones (Kilby et al., 2006)."""
        depth = int(self.counters[_DEPTH])
        marks = [*self.step_marks[: depth + 1].tolist(), self.steps]
        size = 0.0
        for level in range(depth, -1, -1):
            tried = max(1, int(self.tried[level]))
            branches = max(tried, int(self.domain_sizes[self.variables[level]]))
            size = (marks[level + 1] - marks[level] + size) * branches / tried
        return size


@kernel
def _begin(constraints: Constraints, stack: Stack) -> None:
    """Apply the constraints on single variables, and choose the first variable."""
    for place in constraints.places.items:
        if stack.open_places[constraints.factors[place], _OPEN_COUNT] == 1:
            _prune(constraints, stack, constraints.factors[place])
    _choose(stack, 0)


@kernel
def search(constraints: Constraints, stack: Stack, solutions: Integers, steps: int) -> int:
    """Go on for about so many steps, or until `solutions` is full. Return how many it has got."""
    counters = stack.counters
    solution_count = 0
    last_step = counters[_STEPS] + steps
    depth = counters[_DEPTH]
    while depth >= 0 and solution_count < len(solutions) and counters[_STEPS] < last_step:
        variable = stack.variables[depth]
        state = stack.states[variable]
        size = constraints.graph.sizes[variable]
        if state != _NONE:
            _retract(constraints, stack, variable, stack.trail_marks[depth])
        state += 1
        while state < size and stack.is_pruned[constraints.offsets[variable] + state]:
            state += 1
        if state == size:
            depth -= 1
            continue
        stack.tried[depth] += 1
        if not _assign(constraints, stack, variable, state):
            continue
        if depth + 1 < len(stack.variables):
            depth += 1
            _choose(stack, depth)
        else:
            for variable in range(len(stack.states)):
                solutions[solution_count, variable] = stack.states[variable]
            solution_count += 1
            counters[_STEPS] += len(stack.states) // _COPIES_PER_STEP
    counters[_DEPTH] = depth
    return solution_count


@lean_kernel
def _choose(stack: Stack, depth: int) -> None:
    """Bring to this depth the open variable that has the fewest states left."""
    variables = stack.variables
    best = depth
    for other in range(depth, len(variables)):
        stack.counters[_STEPS] += 1
        if stack.domain_sizes[variables[other]] < stack.domain_sizes[variables[best]]:
            best = other
        if stack.domain_sizes[variables[best]] <= 1:
            break
    variables[depth], variables[best] = variables[best], variables[depth]
    stack.trail_marks[depth] = stack.counters[_TRAIL]
    stack.step_marks[depth] = stack.counters[_STEPS]
    stack.tried[depth] = 0


@lean_kernel
def _assign(constraints: Constraints, stack: Stack, variable: int, state: int) -> bool:
    """Assign and check forward. Return whether every other variable still has a state."""
    places = constraints.places
    is_consistent = True
    stack.states[variable] = state
    for place in places.items[places.starts[variable] : places.starts[variable + 1]]:
        factor = constraints.factors[place]
        stack.cells[factor] += state * constraints.graph.strides[place]
        stack.open_places[factor, _OPEN_COUNT] -= 1
        stack.open_places[factor, _PLACE_SUM] -= place
        if is_consistent and stack.open_places[factor, _OPEN_COUNT] == 1:
            is_consistent = _prune(constraints, stack, factor)
    stack.counters[_STEPS] += 2 * (1 + places.starts[variable + 1] - places.starts[variable])
    return is_consistent


@lean_kernel
def _prune(constraints: Constraints, stack: Stack, factor: int) -> bool:
    """Rule out states of the factor's one open variable. Return whether any is left."""
    graph = constraints.graph
    place = stack.open_places[factor, _PLACE_SUM]
    variable = graph.scopes.items[place]
    cell = stack.cells[factor]
    offset = constraints.offsets[variable]
    for state in range(graph.sizes[variable]):
        is_zero = graph.logs[cell + state * graph.strides[place]] == -np.inf
        if is_zero and not stack.is_pruned[offset + state]:
            stack.is_pruned[offset + state] = True
            stack.domain_sizes[variable] -= 1
            stack.trail[stack.counters[_TRAIL], _VARIABLE] = variable
            stack.trail[stack.counters[_TRAIL], _STATE] = state
            stack.counters[_TRAIL] += 1
    stack.counters[_STEPS] += graph.sizes[variable]
    return bool(stack.domain_sizes[variable] > 0)


@lean_kernel
def _retract(constraints: Constraints, stack: Stack, variable: int, trail_mark: int) -> None:
    """Undo an assignment, and the prunings since `trail_mark`."""
    places = constraints.places
    for place in places.items[places.starts[variable] : places.starts[variable + 1]]:
        factor = constraints.factors[place]
        stack.cells[factor] -= stack.states[variable] * constraints.graph.strides[place]
        stack.open_places[factor, _OPEN_COUNT] += 1
        stack.open_places[factor, _PLACE_SUM] += place
    for entry in range(trail_mark, stack.counters[_TRAIL]):
        other = stack.trail[entry, _VARIABLE]
        stack.is_pruned[constraints.offsets[other] + stack.trail[entry, _STATE]] = False
        stack.domain_sizes[other] += 1
    stack.counters[_TRAIL] = trail_mark
    stack.states[variable] = _NONE
