"""Split what is left of a formula into connected components, and pick a variable in each."""

from typing import NamedTuple

import numpy as np

from ccinfer.backends.topdown.clauses import STAMP, UNSET, WORK, Clauses, is_satisfied
from ccinfer.jit import inlined_kernel, inner_kernel, signed
from ccinfer.support.arrays import Integers

# The columns of a component: its range in the pool, the two halves of its hash, and the variable
# to decide first.
START, STOP, HASH, CHECK, CHOICE = range(5)
_COLUMNS = 5

_WORTH_OF_A_CONFLICT = 2.0  # in clauses

# Steps of work, beside one for each literal that is read.
_WORK_PER_VARIABLE = 8
_WORK_PER_OCCURRENCE = 2
_WORK_PER_CLAUSE = 4


class Components(NamedTuple):
    """A stack of components. Each is known by a Zobrist hash of its variables and open clauses."""

    rows: Integers
    """One for each component."""
    pool: Integers
    """Their variables."""
    visits: Integers
    """For each given clause, the stamp of its last visit, negated if it was satisfied."""
    keys: Integers
    """Two random numbers for each variable, and then for each clause. They make a 128-bit hash."""


def whole(count: int, clause_count: int, room: int) -> Components:
    """Start with one component of every variable, in which the last is to be decided."""
    components = Components(
        rows=np.zeros((2 * count + 4, _COLUMNS), np.int64),
        pool=np.zeros(room, np.uint32),
        visits=np.zeros(clause_count, np.int64),
        keys=np.random.default_rng(0).integers(-(2**63), 2**63, (count + clause_count, 2)),
    )
    components.pool[:count] = np.arange(count)
    components.rows[0] = (0, count, 0, 0, count - 1)
    return components


@inner_kernel
def split(clauses: Clauses, components: Components, parent: int, top: int) -> int:
    """Stack the components of the parent's open variables from `top` on. Return the new top."""
    clauses.counters[STAMP] += 1
    stamp = clauses.counters[STAMP]
    rows = components.rows
    for index in range(rows[parent, START], rows[parent, STOP]):
        seed = components.pool[index]
        if clauses.truth[2 * seed] == UNSET and clauses.seen[seed] != stamp:
            rows[top, START] = rows[top - 1, STOP]
            components.pool[rows[top, START]] = seed
            clauses.seen[seed] = stamp
            _grow(clauses, components, top, stamp)
            top += 1
    clauses.counters[WORK] += rows[parent, STOP] - rows[parent, START]
    return top


@inlined_kernel
def _grow(clauses: Clauses, components: Components, component: int, stamp: int) -> None:
    """Collect a component breadth first from its first variable, and fill in its row.

    The choice goes by open clauses and by recent conflicts: VSADS (Sang, Beame and Kautz, 2005).
    """
    truth = clauses.truth
    seen = clauses.seen
    implied = clauses.implied
    occurrences = clauses.occurrences
    starts = clauses.literals.starts
    items = clauses.literals.items
    count = len(seen)
    pool = components.pool
    keys = components.keys
    visits = components.visits
    head = components.rows[component, START]
    end = head + 1
    key = 0
    check = 0
    best_score = -np.inf
    work = 0
    while head < end:
        variable = pool[head]
        head += 1
        degree = 0
        work += _WORK_PER_VARIABLE
        key ^= keys[variable, 0]
        check ^= keys[variable, 1]
        # The rows of a variable's two literals are adjacent, so one range covers both.
        for k in range(implied.starts[2 * variable], implied.starts[2 * variable + 2]):
            other = implied.items[k] >> 1
            is_open = truth[implied.items[k]] == UNSET
            degree += is_open
            work += 1
            if is_open & (seen[other] != stamp):
                seen[other] = stamp
                pool[end] = other
                end += 1
        first = occurrences.starts[2 * variable]
        for occurrence in range(first, occurrences.starts[2 * variable + 2]):
            clause = signed(occurrences.items[occurrence])
            work += _WORK_PER_OCCURRENCE
            if abs(visits[clause]) != stamp:
                visits[clause] = -stamp
                work += _WORK_PER_CLAUSE
                if not is_satisfied(clauses, clause):
                    visits[clause] = stamp
                    key ^= keys[count + clause, 0]
                    check ^= keys[count + clause, 1]
                    for k in range(starts[clause], starts[clause + 1]):
                        other = items[k] >> 1
                        work += 1
                        if (truth[items[k]] == UNSET) & (seen[other] != stamp):
                            seen[other] = stamp
                            pool[end] = other
                            end += 1
            degree += visits[clause] == stamp
        score = degree + _WORTH_OF_A_CONFLICT * clauses.activity[variable]
        if score > best_score:
            best_score = score
            components.rows[component, CHOICE] = variable
    components.rows[component, STOP] = end
    components.rows[component, HASH] = key
    components.rows[component, CHECK] = check
    clauses.counters[WORK] += work
