"""Split what is left of a formula into independent pieces, and pick a variable in each."""

from typing import NamedTuple

import numpy as np

from ccinfer.backends.topdown.clauses import STAMP, UNSET, WORK, Clauses, is_satisfied
from ccinfer.jit import inlined_kernel, inner_kernel, signed
from ccinfer.support.arrays import Integers

START, STOP, HASH, CHECK, CHOICE = range(5)  # the columns of a piece

_WORTH_OF_A_CONFLICT = 2.0  # in clauses


class Components(NamedTuple):
    rows: Integers
    """A stack of pieces."""
    pool: Integers
    """Their variables."""
    visits: Integers
    """For each given clause, the stamp of its last visit, negated if it was satisfied."""
    keys: Integers
    """Two random numbers for each variable, and then for each clause. They make a 128-bit hash."""


def whole(count: int, clause_count: int, room: int) -> Components:
    """Start with one piece of every variable, in which the last is to be decided."""
    pieces = Components(
        np.zeros((2 * count + 4, 5), np.int64),
        np.zeros(room, np.uint32),
        np.zeros(clause_count, np.int64),
        np.random.default_rng(0).integers(-(2**63), 2**63, (count + clause_count, 2)),
    )
    pieces.pool[:count] = np.arange(count)
    pieces.rows[0] = (0, count, 0, 0, count - 1)
    return pieces


@inner_kernel
def split(clauses: Clauses, pieces: Components, parent: int, top: int) -> int:
    """Stack the pieces among the parent's open variables from `top` on, and return the new top."""
    clauses.counters[STAMP] += 1
    stamp = clauses.counters[STAMP]
    rows = pieces.rows
    for index in range(rows[parent, START], rows[parent, STOP]):
        seed = pieces.pool[index]
        if clauses.truth[2 * seed] == UNSET and clauses.seen[seed] != stamp:
            rows[top, START] = rows[top - 1, STOP]
            pieces.pool[rows[top, START]] = seed
            clauses.seen[seed] = stamp
            _grow(clauses, pieces, top, stamp)
            top += 1
    clauses.counters[WORK] += rows[parent, STOP] - rows[parent, START]
    return top


@inlined_kernel
def _grow(clauses: Clauses, pieces: Components, piece: int, stamp: int) -> None:
    """The choice goes by open clauses and by recent conflicts (Sang, Beame and Kautz, 2005)."""
    truth = clauses.truth
    seen = clauses.seen
    implied = clauses.implied
    holders = clauses.holders
    starts = clauses.literals.starts
    items = clauses.literals.items
    count = len(seen)
    pool = pieces.pool
    keys = pieces.keys
    visits = pieces.visits
    head = pieces.rows[piece, START]
    end = head + 1
    key = 0
    check = 0
    best = -np.inf
    work = 0
    while head < end:
        variable = pool[head]
        head = head + 1
        degree = 0
        work = work + 8
        key = key ^ keys[variable, 0]
        check = check ^ keys[variable, 1]
        for k in range(implied.starts[2 * variable], implied.starts[2 * variable + 2]):
            other = implied.items[k] >> 1
            is_open = truth[implied.items[k]] == UNSET
            degree = degree + is_open
            work = work + 1
            if is_open & (seen[other] != stamp):
                seen[other] = stamp
                pool[end] = other
                end = end + 1
        for held in range(holders.starts[2 * variable], holders.starts[2 * variable + 2]):
            clause = signed(holders.items[held])
            work = work + 2
            if abs(visits[clause]) != stamp:
                visits[clause] = -stamp
                work = work + 4
                if not is_satisfied(clauses, clause):
                    visits[clause] = stamp
                    key = key ^ keys[count + clause, 0]
                    check = check ^ keys[count + clause, 1]
                    for k in range(starts[clause], starts[clause + 1]):
                        other = items[k] >> 1
                        work = work + 1
                        if (truth[items[k]] == UNSET) & (seen[other] != stamp):
                            seen[other] = stamp
                            pool[end] = other
                            end = end + 1
            degree += visits[clause] == stamp
        score = degree + _WORTH_OF_A_CONFLICT * clauses.activity[variable]
        if score > best:
            best = score
            pieces.rows[piece, CHOICE] = variable
    pieces.rows[piece, STOP] = end
    pieces.rows[piece, HASH] = key
    pieces.rows[piece, CHECK] = check
    clauses.counters[WORK] += work
