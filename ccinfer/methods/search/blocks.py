"""Large neighbourhood search: maximise exactly over a block, with the other variables held.

The block is as large as small tables allow. Each variable has a few *options*, of which the first
is its present state. Two assignments are combined by giving each variable its state in either.
"""

import numpy as np

from ccinfer.jit import kernel
from ccinfer.methods.search.kernels import Landscape, cells_at
from ccinfer.model.flat import Ragged
from ccinfer.structure.peeling import peel
from ccinfer.support.arrays import Floats, Integers

# Steps of work that are charged besides the cells of the tables.
_WORK_PER_EDGE = 25
_WORK_PER_VARIABLE = 200
_WORK_PER_SCOPE_ITEM = 4
_WORK_PER_INPUT = 30
_WORK_PER_BUCKET = 200


def solve_block(
    land: Landscape, states: Integers, options: Ragged, handicaps: Floats, most_bits: float
) -> tuple[Integers, int]:
    """Return states that are at least as good, and the steps of work that it took.

    No cluster has more than `most_bits`. The `handicaps` perturb the elimination order.
    """
    counts = np.diff(options.starts)
    free = np.flatnonzero(counts > 1)
    among = _restricted(land.neighbours, free)
    order = free[peel(among, np.log2(counts[free]), handicaps[free], most_bits, True)]
    improved = states.copy()
    work = _maximize(land, improved, options, order)
    work += _WORK_PER_EDGE * len(among.items) + _WORK_PER_VARIABLE * len(free)
    return improved, work + _WORK_PER_SCOPE_ITEM * len(land.owners)


@kernel
def _restricted(neighbours: Ragged, kept: Integers) -> Ragged:
    """Return the subgraph on `kept`, numbered by their places in it."""
    places = np.full(len(neighbours.starts) - 1, -1)
    starts = np.zeros(len(kept) + 1, np.int64)
    for place, variable in enumerate(kept):
        places[variable] = place
    items = np.empty(len(neighbours.items), np.int64)
    count = 0
    for place, variable in enumerate(kept):
        for k in range(neighbours.starts[variable], neighbours.starts[variable + 1]):
            items[count] = places[neighbours.items[k]]
            count += items[count] >= 0  # without a branch: one that is not kept is overwritten
        starts[place + 1] = count
    return Ragged(starts, items[:count])


@kernel
def _maximize(land: Landscape, states: Integers, options: Ragged, order: Integers) -> int:
    """Eliminate `order` by maximising, and read the best states back into `states`."""
    graph = land.graph
    count = len(order)
    scopes = graph.scopes
    cells = cells_at(graph, states)
    counts = np.empty_like(states)
    for variable in range(len(states)):
        counts[variable] = options.starts[variable + 1] - options.starts[variable]
    position = np.full(len(states), count)
    for index, variable in enumerate(order):
        position[variable] = index
    # Bucket b's inputs are a linked list: factors, then messages numbered after them.
    factor_count = len(cells)
    heads = np.full(count + 1, -1)
    links = np.empty(factor_count + count, np.int64)
    for factor in range(factor_count):
        bucket = count
        for k in range(scopes.starts[factor], scopes.starts[factor + 1]):
            bucket = min(bucket, position[scopes.items[k]])
        links[factor] = heads[bucket]
        heads[bucket] = factor

    # Bucket b's results are at b + 1 in these lists, whose first entries only give numba a type.
    clusters = [order[:0]]
    messages = [np.empty(0)]
    choices = [np.empty(0, np.int32)]
    marks = np.full(count, -1)
    members = np.empty(count + 1, np.int64)  # of the cluster, by their positions in the order
    strides = np.zeros(len(states), np.int64)
    work = 0
    for bucket, variable in enumerate(order):
        # Collect the cluster.
        members[0] = bucket
        marks[bucket] = bucket
        width = 1
        item = heads[bucket]
        while item >= 0:
            if item < factor_count:
                scope = scopes.items[scopes.starts[item] : scopes.starts[item + 1]]
            else:
                scope = clusters[item - factor_count + 1][1:]
            for other in scope:
                if position[other] < count and marks[position[other]] != bucket:
                    marks[position[other]] = bucket
                    members[width] = position[other]
                    width += 1
            item = links[item]
        cluster = np.empty(width, np.int64)
        size = 1
        for k in range(width):  # in the order of elimination, by an insertion sort
            for j in range(k, 0, -1):
                if members[j] < members[j - 1]:
                    members[j], members[j - 1] = members[j - 1], members[j]
        for k in range(width):
            cluster[k] = order[members[k]]
            size *= counts[cluster[k]]

        # Add up the inputs.
        table = np.zeros(size)
        places = np.empty(size, np.int64)
        item = heads[bucket]
        while item >= 0:
            for other in cluster:
                strides[other] = 0
            is_factor = item < factor_count
            source = graph.logs
            first = 0
            if is_factor:
                first = cells[item]
                for k in range(scopes.starts[item], scopes.starts[item + 1]):
                    strides[scopes.items[k]] = graph.strides[k]
            else:
                source = messages[item - factor_count + 1]
                stride = 1
                for other in clusters[item - factor_count + 1][:0:-1]:
                    strides[other] = stride
                    stride = stride * counts[other]
            _add(table, source, first, cluster, strides, options, is_factor, places)
            work = work + size + _WORK_PER_INPUT
            item = links[item]

        # Maximise over the variable, which is the first axis, and pass the message on.
        rest = size // counts[variable]
        message = table[:rest].copy()
        choice = np.zeros(rest, np.int32)
        for option in range(1, counts[variable]):
            row = table[option * rest : (option + 1) * rest]
            for cell in range(rest):
                choice[cell] = option if row[cell] > message[cell] else choice[cell]
                message[cell] = max(row[cell], message[cell])
        clusters.append(cluster)
        messages.append(message)
        choices.append(choice)
        above = members[1] if width > 1 else count
        links[factor_count + bucket] = heads[above]
        heads[above] = factor_count + bucket
        work += size + _WORK_PER_BUCKET

    picked = np.zeros(len(states), np.int64)
    for bucket in range(count - 1, -1, -1):
        variable = order[bucket]
        cell = 0
        for other in clusters[bucket + 1][1:]:
            cell = cell * counts[other] + picked[other]
        picked[variable] = choices[bucket + 1][cell]
        states[variable] = options.items[options.starts[variable] + picked[variable]]
    return work


@kernel
def _add(
    table: Floats,
    source: Floats,
    first: int,
    cluster: Integers,
    strides: Integers,
    options: Ragged,
    is_by_state: bool,
    places: Integers,
) -> None:
    """Add `source` to a cluster's `table`. `places` is scratch space.

    A factor is indexed by states, from the present cell `first`, and a message by options.
    """
    places[0] = first
    filled = 1
    run = 1
    for variable in cluster[::-1]:
        its_options = options.items[options.starts[variable] : options.starts[variable + 1]]
        if filled == 1 and strides[variable] == 0:  # trailing axes that it lacks are one run
            run *= len(its_options)
            continue
        for option in range(1, len(its_options)):
            distance = its_options[option] - its_options[0] if is_by_state else option
            shift = strides[variable] * distance
            target = places[option * filled : (option + 1) * filled]
            for cell in range(filled):
                target[cell] = places[cell] + shift
        filled *= len(its_options)
    if run == 1:
        for cell in range(filled):
            table[cell] += source[np.uintp(places[cell])]
        return
    for cell in range(filled):
        value = source[places[cell]]
        entries = table[cell * run : (cell + 1) * run]
        for step in range(run):
            entries[step] += value
