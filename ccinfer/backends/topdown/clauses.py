"""Propagate decisions through clauses, and learn a new clause from each dead end."""

from typing import NamedTuple

import numpy as np

from ccinfer.jit import inlined_kernel, inner_kernel, kernel, signed
from ccinfer.model.flat import Ragged, starts_of
from ccinfer.support.arrays import Floats, Integers

UNSET = 2
NO_CLAUSE = -1
ASSIGNED, STORED, CONFLICTS, STAMP, WORK = range(5)  # the counters

_MOST_LEARNED = 16_000
_LEARNED_LITERALS = 2**21
_HALF_LIFE = 128  # conflicts, of a variable's activity
_PROBES = 30


class Clauses(NamedTuple):
    counters: Integers
    literals: Ragged
    """The given clauses, and then the learned ones. The first two of each row are watched."""
    last_used: Integers
    first_watch: Integers
    """For each literal, the head of a linked list. Watch `2 c + k` is on place k of clause c."""
    next_watch: Integers
    implied: Ragged
    """For each literal, what the given clauses of two then force. Those need no watches."""
    implied_by: Integers
    holders: Ragged
    """For each literal, the longer given clauses that have it."""
    truth: Integers
    """Of each literal."""
    trail: Integers
    levels: Integers
    reasons: Integers
    depths: Integers
    """For each variable, the depth of the innermost open piece that has it."""
    activity: Floats
    """How many recent conflicts each variable has been in."""
    seen: Integers
    suspects: Integers


def store(given: Ragged, count: int) -> Clauses:
    """The last variable must be false from the start. It pads learned clauses of one literal."""
    rows = given.rows
    sizes = np.diff(given.starts)[rows]
    pairs = given.items[sizes == 2].reshape(-1, 2)
    most = len(given.starts) + _MOST_LEARNED
    spare = _LEARNED_LITERALS + 4 * count
    clauses = Clauses(
        np.array([0, len(given.starts) - 1, 0, 0, 0]),
        _unsigned(np.pad(given.starts, (0, _MOST_LEARNED)), np.pad(given.items, (0, spare))),
        np.zeros(most, np.int64),
        np.empty(2 * count, np.int32),
        np.empty(2 * most, np.int32),
        _unsigned(*Ragged.grouping(pairs.ravel() ^ 1, pairs[:, ::-1].ravel(), 2 * count)),
        Ragged.grouping(pairs.ravel() ^ 1, rows[sizes == 2], 2 * count).items,
        _unsigned(*Ragged.grouping(given.items[sizes > 2], rows[sizes > 2], 2 * count)),
        np.full(2 * count, UNSET, np.int8),
        np.zeros(count, np.uint32),
        np.zeros(count, np.int32),
        np.zeros(count, np.int32),
        np.zeros(count, np.int32),
        np.zeros(count),
        np.zeros(count, np.int64),
        np.zeros(_PROBES + 1, np.uint32),
    )
    _watch_afresh(clauses, len(given.starts) - 1)
    return clauses


def forget(clauses: Clauses, given: int) -> None:
    """If room is running out, drop the half of the learned clauses that has been idle longest."""
    starts, items = clauses.literals
    stored = clauses.counters[STORED]
    learned_literals = starts[stored] - starts[given]
    if stored - given < _MOST_LEARNED / 2 and learned_literals < _LEARNED_LITERALS / 2:
        return
    used = clauses.last_used[:stored]
    sizes = np.diff(starts[: stored + 1])
    is_kept = (np.arange(stored) < given) | (used > np.median(used[given:]))
    forced = clauses.trail[: clauses.counters[ASSIGNED]] >> 1
    forced = forced[clauses.reasons[forced] != NO_CLAUSE]
    is_kept[clauses.reasons[forced]] = True
    clauses.reasons[forced] = is_kept.cumsum()[clauses.reasons[forced]] - 1
    kept = int(is_kept.sum())
    literals = items[: starts[stored]][is_kept.repeat(sizes)]
    starts[: kept + 1] = starts_of(sizes[is_kept])
    items[: len(literals)] = literals
    clauses.last_used[:kept] = used[is_kept]
    clauses.counters[STORED] = kept
    _watch_afresh(clauses, given)


def _unsigned(starts: Integers, items: Integers) -> Ragged:
    """Kernels then skip the test for a negative index."""
    return Ragged(starts.astype(np.uint32), items.astype(np.uint32))


@kernel
def _watch_afresh(clauses: Clauses, given: int) -> None:
    clauses.first_watch[:] = NO_CLAUSE
    for clause in range(clauses.counters[STORED]):
        size = clauses.literals.starts[clause + 1] - clauses.literals.starts[clause]
        if size > 2 or clause >= given:
            _watch(clauses, clause)


@inlined_kernel
def _watch(clauses: Clauses, clause: int) -> None:
    for place in range(2):
        literal = clauses.literals.items[clauses.literals.starts[clause] + place]
        clauses.next_watch[2 * clause + place] = clauses.first_watch[literal]
        clauses.first_watch[literal] = 2 * clause + place


@inlined_kernel
def assign(clauses: Clauses, literal: int, level: int, reason: int) -> None:
    clauses.truth[literal] = 1
    clauses.truth[literal ^ 1] = 0
    clauses.levels[literal >> 1] = level
    clauses.reasons[literal >> 1] = reason
    clauses.trail[clauses.counters[ASSIGNED]] = literal
    clauses.counters[ASSIGNED] += 1


@inlined_kernel
def undo(clauses: Clauses, mark: int) -> None:
    for index in range(mark, clauses.counters[ASSIGNED]):
        clauses.truth[clauses.trail[index]] = clauses.truth[clauses.trail[index] ^ 1] = UNSET
    clauses.counters[ASSIGNED] = mark


@inlined_kernel
def is_satisfied(clauses: Clauses, clause: int) -> bool:
    for k in range(clauses.literals.starts[clause], clauses.literals.starts[clause + 1]):
        if clauses.truth[clauses.literals.items[k]] == 1:
            return True
    return False


@inner_kernel
def settle(clauses: Clauses, mark: int, depth: int) -> bool:
    """Propagate from `mark`, and rule out suspects that fail at once. False is a dead end."""
    conflict = _propagate(clauses, mark, depth, depth)
    while conflict == NO_CLAUSE and mark < clauses.counters[ASSIGNED]:
        count = _list_suspects(clauses, mark)
        mark = clauses.counters[ASSIGNED]
        for index in range(count):
            literal = signed(clauses.suspects[index])
            before = clauses.counters[ASSIGNED]
            if conflict != NO_CLAUSE or clauses.truth[literal] != UNSET:
                continue
            assign(clauses, literal, depth + 1, NO_CLAUSE)
            failure = _propagate(clauses, before, depth + 1, depth)
            lesson = NO_CLAUSE if failure == NO_CLAUSE else _learn(clauses, failure, depth + 1)
            undo(clauses, before)
            if lesson != NO_CLAUSE:
                forced = signed(clauses.literals.items[clauses.literals.starts[lesson]])
                assign(clauses, forced, depth, lesson)
                conflict = _propagate(clauses, before, depth, depth)
    if conflict != NO_CLAUSE and depth > 0:
        _learn(clauses, conflict, depth)
    return bool(conflict == NO_CLAUSE)


@inner_kernel
def _propagate(clauses: Clauses, head: int, level: int, depth: int) -> int:
    """Return a clause that has become false, if there is one."""
    truth = clauses.truth
    implied = clauses.implied
    work = 0
    conflict = NO_CLAUSE
    while conflict == NO_CLAUSE and head < clauses.counters[ASSIGNED]:
        literal = clauses.trail[head]
        head = head + 1
        for k in range(implied.starts[literal], implied.starts[literal + 1]):
            work += 1
            if truth[implied.items[k]] == UNSET:
                assign(clauses, signed(implied.items[k]), level, clauses.implied_by[k])
            elif truth[implied.items[k]] == 0:
                conflict = clauses.implied_by[k]
        if conflict == NO_CLAUSE:
            conflict = _visit_watches(clauses, literal ^ 1, level, depth)
    clauses.counters[WORK] += work
    return conflict


@inlined_kernel
def _visit_watches(clauses: Clauses, false: int, level: int, depth: int) -> int:
    truth = clauses.truth
    starts = clauses.literals.starts
    items = clauses.literals.items
    waiting = clauses.first_watch[false]
    clauses.first_watch[false] = NO_CLAUSE
    conflict = NO_CLAUSE
    work = 8
    while waiting >= 0:
        watch = signed(waiting)
        work = work + 6
        clause = watch >> 1
        waiting = clauses.next_watch[watch]
        own = starts[clause] + (watch & 1)
        other = items[starts[clause] + (~watch & 1)]
        if conflict == NO_CLAUSE and truth[other] != 1:
            for k in range(starts[clause] + 2, starts[clause + 1]):
                work += 1
                if truth[items[k]] != 0:
                    items[own], items[k] = items[k], items[own]
                    break
            else:
                if truth[other] == 0:
                    conflict = clause
                elif clauses.depths[other >> 1] >= depth:  # a learned clause can span pieces
                    assign(clauses, signed(other), level, clause)
        clauses.next_watch[watch] = clauses.first_watch[items[own]]
        clauses.first_watch[items[own]] = watch
    clauses.counters[WORK] += work
    return conflict


@inner_kernel
def _list_suspects(clauses: Clauses, mark: int) -> int:
    """Of the clauses that have just lost a literal, negate the most active of those left."""
    starts = clauses.literals.starts
    items = clauses.literals.items
    holders = clauses.holders
    suspects = clauses.suspects
    activity = clauses.activity
    count = 0
    work = 0
    clauses.counters[STAMP] += 1
    for index in range(mark, clauses.counters[ASSIGNED]):
        false = clauses.trail[index] ^ 1
        for held in range(holders.starts[false], holders.starts[false + 1]):
            clause = signed(holders.items[held])
            work = work + 5
            if is_satisfied(clauses, clause):
                continue
            for k in range(starts[clause], starts[clause + 1]):
                variable = items[k] >> 1
                place = count
                if clauses.truth[items[k]] == UNSET and _is_new(clauses, variable):
                    while place and activity[suspects[place - 1] >> 1] < activity[variable]:
                        suspects[place] = suspects[place - 1]
                        place = place - 1
                    suspects[place] = items[k] ^ 1
                    work = work + 4 + count - place
                    count = min(count + 1, _PROBES)
    clauses.counters[WORK] += work
    return count


@inlined_kernel
def _is_new(clauses: Clauses, variable: int) -> bool:
    before = clauses.seen[variable]
    clauses.seen[variable] = clauses.counters[STAMP]
    return bool(before != clauses.counters[STAMP])


@inner_kernel
def _learn(clauses: Clauses, conflict: int, level: int) -> int:
    """Resolve back to one literal of this level, which goes first. Return the clause, if any."""
    counters = clauses.counters
    starts = clauses.literals.starts
    items = clauses.literals.items
    new = counters[STORED]
    count = len(clauses.trail)
    if new + 1 >= len(starts) or starts[new] + count + 2 > len(items):
        return NO_CLAUSE
    counters[STAMP] += 1
    counters[CONFLICTS] += 1
    first = signed(starts[new])
    index = counters[ASSIGNED]
    unresolved = 0
    clause = conflict
    items[first + 1] = 2 * count - 1
    end = first + 1
    while True:
        clauses.last_used[clause] = counters[CONFLICTS]
        counters[WORK] += 3 * (starts[clause + 1] - signed(starts[clause]))
        for k in range(starts[clause], starts[clause + 1]):
            variable = items[k] >> 1
            if clauses.levels[variable] > 0 and _is_new(clauses, variable):
                clauses.activity[variable] += 1
                if clauses.levels[variable] == level:
                    unresolved += 1
                    continue
                items[end] = items[k]
                end = end + 1
                if clauses.levels[variable] > clauses.levels[items[first + 1] >> 1]:
                    items[end - 1], items[first + 1] = items[first + 1], items[k]  # the latest
        index = index - 1
        unresolved = unresolved - 1
        while clauses.seen[clauses.trail[index] >> 1] != counters[STAMP]:
            index -= 1
        if not unresolved:
            break
        clause = clauses.reasons[clauses.trail[index] >> 1]
    items[first], starts[new + 1] = clauses.trail[index] ^ 1, max(end, first + 2)
    clauses.last_used[new] = counters[CONFLICTS]
    counters[STORED] = new + 1
    _watch(clauses, new)
    for variable in range(count if counters[CONFLICTS] % _HALF_LIFE == 0 else 0):
        clauses.activity[variable] /= 2
    return int(new)
