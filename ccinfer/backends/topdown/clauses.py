"""The SAT solver inside the search: unit propagation, probing and clause learning.

Propagation uses two watched literals. Each conflict yields a clause, cut at the first unique
implication point. After a decision, some literals are probed, and the negations of those that fail
at once are implied (failed-literal probing).
"""

from typing import NamedTuple

import numpy as np

from ccinfer.jit import inlined_kernel, inner_kernel, kernel, signed
from ccinfer.model.flat import Ragged, starts_of
from ccinfer.support.arrays import Floats, Integers

FALSE, TRUE, UNSET = range(3)  # the values of a literal
NO_CLAUSE = -1
# The counters: literals on the trail, clauses stored, conflicts, the current mark in `seen`, and
# the work done, in the steps that `SECONDS_PER_COUNTING_STEP` prices.
ASSIGNED, STORED, CONFLICTS, STAMP, WORK = range(5)

_MOST_LEARNED = 16_000
_LEARNED_LITERALS = 2**21
_HALF_LIFE = 128  # conflicts, of a variable's activity
_MOST_PROBES = 30  # in one round

# Steps of work, beside one for each literal that is read.
_WORK_PER_WATCH_LIST = 8
_WORK_PER_WATCH = 6
_WORK_PER_SHORTENED_CLAUSE = 5
_WORK_PER_CANDIDATE = 4
_WORK_PER_RESOLVED_LITERAL = 3


class Clauses(NamedTuple):
    """The clause database, and the current partial assignment."""

    counters: Integers
    literals: Ragged
    """The given clauses, and then the learned ones. The first two of each row are watched."""
    last_used: Integers
    """For each clause, the number of the last conflict that it took part in."""
    first_watch: Integers
    """For each literal, the head of a linked list. Watch `2 c + k` is on place k of clause c."""
    next_watch: Integers
    implied: Ragged
    """For each literal, what the given binary clauses then force. Those need no watches."""
    implied_by: Integers
    """The binary clause behind each item of `implied`."""
    occurrences: Ragged
    """For each literal, the longer given clauses that have it."""
    truth: Integers
    """For each literal: `FALSE`, `TRUE` or `UNSET`."""
    trail: Integers
    """The true literals, in the order in which they were assigned."""
    levels: Integers
    """For each assigned variable, its decision level."""
    reasons: Integers
    """For each assigned variable, the clause that forced it, or `NO_CLAUSE`."""
    depths: Integers
    """For each variable, the depth of the innermost open component that has it."""
    activity: Floats
    """How many recent conflicts each variable has been in."""
    seen: Integers
    """For each variable, the stamp of the last pass that met it."""
    probes: Integers
    """The literals to probe next, the most active first."""


def store(given: Ragged, count: int) -> Clauses:
    """Return the database for some clauses over `count` variables.

    The last variable must be false from the start. It pads learned clauses of one literal.
    """
    given_count = len(given.starts) - 1
    clause_of = given.rows
    sizes = np.diff(given.starts)[clause_of]
    is_binary = sizes == 2
    is_long = sizes > 2
    pairs = given.items[is_binary].reshape(-1, 2)
    premises = pairs.ravel() ^ 1
    most_clauses = len(given.starts) + _MOST_LEARNED
    starts = np.pad(given.starts, (0, _MOST_LEARNED))
    items = np.pad(given.items, (0, _LEARNED_LITERALS + 4 * count))
    clauses = Clauses(
        counters=np.array([0, given_count, 0, 0, 0]),
        literals=_unsigned(Ragged(starts, items)),
        last_used=np.zeros(most_clauses, np.int64),
        first_watch=np.empty(2 * count, np.int32),
        next_watch=np.empty(2 * most_clauses, np.int32),
        implied=_unsigned(Ragged.grouping(premises, pairs[:, ::-1].ravel(), 2 * count)),
        implied_by=Ragged.grouping(premises, clause_of[is_binary], 2 * count).items,
        occurrences=_unsigned(Ragged.grouping(given.items[is_long], clause_of[is_long], 2 * count)),
        truth=np.full(2 * count, UNSET, np.int8),
        trail=np.zeros(count, np.uint32),
        levels=np.zeros(count, np.int32),
        reasons=np.zeros(count, np.int32),
        depths=np.zeros(count, np.int32),
        activity=np.zeros(count),
        seen=np.zeros(count, np.int64),
        probes=np.zeros(_MOST_PROBES + 1, np.uint32),
    )
    _watch_afresh(clauses, given_count)
    return clauses


def forget(clauses: Clauses, given_count: int) -> None:
    """If room is running out, drop the half of the learned clauses that has been idle longest."""
    starts, items = clauses.literals
    stored = clauses.counters[STORED]
    learned_literals = starts[stored] - starts[given_count]
    if stored - given_count < _MOST_LEARNED / 2 and learned_literals < _LEARNED_LITERALS / 2:
        return
    last_used = clauses.last_used[:stored]
    sizes = np.diff(starts[: stored + 1])
    is_kept = (np.arange(stored) < given_count) | (last_used > np.median(last_used[given_count:]))
    # The reasons for the current assignment stay, under their new numbers.
    assigned = clauses.trail[: clauses.counters[ASSIGNED]] >> 1
    forced = assigned[clauses.reasons[assigned] != NO_CLAUSE]
    is_kept[clauses.reasons[forced]] = True
    clauses.reasons[forced] = is_kept.cumsum()[clauses.reasons[forced]] - 1
    kept = int(is_kept.sum())
    literals = items[: starts[stored]][is_kept.repeat(sizes)]
    starts[: kept + 1] = starts_of(sizes[is_kept])
    items[: len(literals)] = literals
    clauses.last_used[:kept] = last_used[is_kept]
    clauses.counters[STORED] = kept
    _watch_afresh(clauses, given_count)


def _unsigned(rows: Ragged) -> Ragged:
    """Return an unsigned copy, for which kernels skip the test for a negative index."""
    return Ragged(rows.starts.astype(np.uint32), rows.items.astype(np.uint32))


@kernel
def _watch_afresh(clauses: Clauses, given_count: int) -> None:
    """Rebuild the watch lists, from the long given clauses and all learned ones."""
    clauses.first_watch[:] = NO_CLAUSE
    for clause in range(clauses.counters[STORED]):
        size = clauses.literals.starts[clause + 1] - clauses.literals.starts[clause]
        if size > 2 or clause >= given_count:
            _watch(clauses, clause)


@inlined_kernel
def _watch(clauses: Clauses, clause: int) -> None:
    for place in range(2):
        literal = clauses.literals.items[clauses.literals.starts[clause] + place]
        clauses.next_watch[2 * clause + place] = clauses.first_watch[literal]
        clauses.first_watch[literal] = 2 * clause + place


@inlined_kernel
def assign(clauses: Clauses, literal: int, level: int, reason: int) -> None:
    clauses.truth[literal] = TRUE
    clauses.truth[literal ^ 1] = FALSE
    clauses.levels[literal >> 1] = level
    clauses.reasons[literal >> 1] = reason
    clauses.trail[clauses.counters[ASSIGNED]] = literal
    clauses.counters[ASSIGNED] += 1


@inlined_kernel
def undo(clauses: Clauses, mark: int) -> None:
    """Unassign all but the first `mark` literals of the trail."""
    for index in range(mark, clauses.counters[ASSIGNED]):
        literal = clauses.trail[index]
        clauses.truth[literal] = UNSET
        clauses.truth[literal ^ 1] = UNSET
    clauses.counters[ASSIGNED] = mark


@inlined_kernel
def is_satisfied(clauses: Clauses, clause: int) -> bool:
    for k in range(clauses.literals.starts[clause], clauses.literals.starts[clause + 1]):
        if clauses.truth[clauses.literals.items[k]] == TRUE:
            return True
    return False


@inner_kernel
def settle(clauses: Clauses, mark: int, depth: int) -> bool:
    """Propagate the trail from `mark` on, and probe while that helps. False means a conflict."""
    conflict = _propagate(clauses, mark, depth, depth)
    while conflict == NO_CLAUSE and mark < clauses.counters[ASSIGNED]:
        count = _choose_probes(clauses, mark)
        mark = clauses.counters[ASSIGNED]
        for index in range(count):
            literal = signed(clauses.probes[index])
            before = clauses.counters[ASSIGNED]
            if conflict != NO_CLAUSE or clauses.truth[literal] != UNSET:
                continue
            assign(clauses, literal, depth + 1, NO_CLAUSE)
            failure = _propagate(clauses, before, depth + 1, depth)
            learned = NO_CLAUSE if failure == NO_CLAUSE else _learn(clauses, failure, depth + 1)
            undo(clauses, before)
            if learned != NO_CLAUSE:
                forced = signed(clauses.literals.items[clauses.literals.starts[learned]])
                assign(clauses, forced, depth, learned)
                conflict = _propagate(clauses, before, depth, depth)
    if conflict != NO_CLAUSE and depth > 0:
        _learn(clauses, conflict, depth)
    return bool(conflict == NO_CLAUSE)


@inner_kernel
def _propagate(clauses: Clauses, head: int, level: int, depth: int) -> int:
    """Propagate the trail from `head` on. Return a clause that has become false, if any."""
    truth = clauses.truth
    implied = clauses.implied
    work = 0
    conflict = NO_CLAUSE
    while conflict == NO_CLAUSE and head < clauses.counters[ASSIGNED]:
        literal = clauses.trail[head]
        head += 1
        for k in range(implied.starts[literal], implied.starts[literal + 1]):
            work += 1
            if truth[implied.items[k]] == UNSET:
                assign(clauses, signed(implied.items[k]), level, clauses.implied_by[k])
            elif truth[implied.items[k]] == FALSE:
                conflict = clauses.implied_by[k]
        if conflict == NO_CLAUSE:
            conflict = _visit_watches(clauses, literal ^ 1, level, depth)
    clauses.counters[WORK] += work
    return conflict


@inlined_kernel
def _visit_watches(clauses: Clauses, falsified: int, level: int, depth: int) -> int:
    """Move the watches off a false literal, or else propagate. Return a false clause, if any."""
    truth = clauses.truth
    starts = clauses.literals.starts
    items = clauses.literals.items
    waiting = clauses.first_watch[falsified]
    clauses.first_watch[falsified] = NO_CLAUSE
    conflict = NO_CLAUSE
    work = _WORK_PER_WATCH_LIST
    while waiting >= 0:
        watch = signed(waiting)
        work += _WORK_PER_WATCH
        clause = watch >> 1
        waiting = clauses.next_watch[watch]
        watched = starts[clause] + (watch & 1)
        other = items[starts[clause] + (~watch & 1)]
        if conflict == NO_CLAUSE and truth[other] != TRUE:
            for k in range(starts[clause] + 2, starts[clause + 1]):
                work += 1
                if truth[items[k]] != FALSE:
                    items[watched], items[k] = items[k], items[watched]
                    break
            else:  # only the other watched literal can still be true
                if truth[other] == FALSE:
                    conflict = clause
                elif clauses.depths[other >> 1] >= depth:  # a learned clause can span components
                    assign(clauses, signed(other), level, clause)
        clauses.next_watch[watch] = clauses.first_watch[items[watched]]
        clauses.first_watch[items[watched]] = watch
    clauses.counters[WORK] += work
    return conflict


@inner_kernel
def _choose_probes(clauses: Clauses, mark: int) -> int:
    """Fill `probes`, and return how many there are.

    They negate the most active open literals of the clauses that have lost one since `mark`.
    """
    starts = clauses.literals.starts
    items = clauses.literals.items
    occurrences = clauses.occurrences
    probes = clauses.probes
    activity = clauses.activity
    count = 0
    work = 0
    clauses.counters[STAMP] += 1
    for index in range(mark, clauses.counters[ASSIGNED]):
        falsified = clauses.trail[index] ^ 1
        for occurrence in range(occurrences.starts[falsified], occurrences.starts[falsified + 1]):
            clause = signed(occurrences.items[occurrence])
            work += _WORK_PER_SHORTENED_CLAUSE
            if is_satisfied(clauses, clause):
                continue
            for k in range(starts[clause], starts[clause + 1]):
                variable = items[k] >> 1
                place = count
                if clauses.truth[items[k]] == UNSET and _is_new(clauses, variable):
                    # An insertion sort, which drops the least active once the list is full.
                    while place and activity[probes[place - 1] >> 1] < activity[variable]:
                        probes[place] = probes[place - 1]
                        place -= 1
                    probes[place] = items[k] ^ 1
                    work += _WORK_PER_CANDIDATE + count - place
                    count = min(count + 1, _MOST_PROBES)
    clauses.counters[WORK] += work
    return count


@inlined_kernel
def _is_new(clauses: Clauses, variable: int) -> bool:
    """Mark a variable as seen in this pass, and tell whether it was not yet."""
    before = clauses.seen[variable]
    clauses.seen[variable] = clauses.counters[STAMP]
    return bool(before != clauses.counters[STAMP])


@inner_kernel
def _learn(clauses: Clauses, conflict: int, level: int) -> int:
    """Resolve a conflict back to one literal of this level, and store the resulting clause.

    That literal goes first, and the one of the next highest level second, since those two are
    watched. Return the new clause, or `NO_CLAUSE` if there is no room.
    """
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
    items[first + 1] = 2 * count - 1  # always false; it stays only if no second literal comes
    end = first + 1
    while True:
        clauses.last_used[clause] = counters[CONFLICTS]
        counters[WORK] += _WORK_PER_RESOLVED_LITERAL * (starts[clause + 1] - signed(starts[clause]))
        for k in range(starts[clause], starts[clause + 1]):
            variable = items[k] >> 1
            if clauses.levels[variable] > 0 and _is_new(clauses, variable):
                clauses.activity[variable] += 1
                if clauses.levels[variable] == level:
                    unresolved += 1
                    continue
                items[end] = items[k]
                end += 1
                if clauses.levels[variable] > clauses.levels[items[first + 1] >> 1]:
                    items[end - 1], items[first + 1] = items[first + 1], items[k]
        # Go back along the trail to the latest literal of the clause so far.
        index -= 1
        unresolved -= 1
        while clauses.seen[clauses.trail[index] >> 1] != counters[STAMP]:
            index -= 1
        if not unresolved:
            break
        clause = clauses.reasons[clauses.trail[index] >> 1]
    items[first] = clauses.trail[index] ^ 1
    starts[new + 1] = max(end, first + 2)
    clauses.last_used[new] = counters[CONFLICTS]
    counters[STORED] = new + 1
    _watch(clauses, new)
    if counters[CONFLICTS] % _HALF_LIFE == 0:
        for variable in range(count):
            clauses.activity[variable] /= 2
    return int(new)
