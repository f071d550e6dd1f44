"""Register allocation for a circuit: nodes share slots, which keeps their values in the cache."""

from typing import NamedTuple

import numpy as np

from ccinfer.compiled.flat.circuit import FlatCircuit
from ccinfer.jit import kernel
from ccinfer.support.arrays import Integers


class Slotted(NamedTuple):
    """A circuit over slots. A leaf keeps its own, and a sum takes one that is no longer needed."""

    starts: Integers
    pairs: Integers
    targets: Integers
    """The slot that each sum is written to."""
    slot_count: int
    root: int

    @classmethod
    def of(cls, circuit: FlatCircuit, order: Integers | None = None) -> "Slotted":
        """`order` lists the sums, each after its children. Layer by layer needs fewest slots."""
        starts, pairs, leaf_count, root = circuit
        order = np.arange(len(starts) - 1) if order is None else order
        return cls(*_assign_slots(starts, pairs, order, root, leaf_count))


@kernel
def _assign_slots(
    starts: Integers, pairs: Integers, order: Integers, root: int, first_sum: int
) -> tuple[Integers, Integers, Integers, int, int]:
    """Lay the sums out in `order`, without those that the root never reads."""
    uses = np.zeros(first_sum + len(order), np.int32)
    uses[max(root, 0)] = 1
    sum_count = 0
    pair_count = 0
    for index in order[::-1]:
        if uses[first_sum + index]:
            sum_count += 1
            pair_count = pair_count + starts[index + 1] - starts[index]
            for pair in range(starts[index], starts[index + 1]):
                uses[pairs[pair, 0]] += 1
                uses[pairs[pair, 1]] += 1

    new_starts = np.zeros(sum_count + 1, np.int32)
    new_pairs = np.empty((pair_count, 2), np.int32)
    targets = np.empty(sum_count, np.int32)
    slots = np.arange(len(uses))
    free = np.empty_like(uses)  # a stack of the slots whose values have had their last use
    slot_count = first_sum
    free_count = 0
    sum_count = 0
    pair_count = 0
    for index in order:
        if not uses[first_sum + index]:
            continue
        for pair in range(starts[index], starts[index + 1]):
            for side in range(2):
                operand = pairs[pair, side]
                new_pairs[pair_count, side] = slots[operand]
                uses[operand] -= 1
                if operand >= first_sum and not uses[operand]:
                    free[free_count] = slots[operand]
                    free_count += 1
            pair_count += 1
        if not free_count:
            free[0] = slot_count
            free_count = 1
            slot_count += 1
        free_count -= 1
        slots[first_sum + index] = targets[sum_count] = free[free_count]
        sum_count += 1
        new_starts[sum_count] = pair_count
    root_slot = slots[root] if root >= 0 else root
    return new_starts, new_pairs, targets, slot_count, root_slot
