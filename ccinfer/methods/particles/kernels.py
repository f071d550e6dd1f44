"""Move particles, in blocks of 64. States are indexed by block, by variable and by lane."""

from typing import Any, NamedTuple

import numpy as np

from ccinfer.jit import kernel
from ccinfer.jit.simd import store
from ccinfer.methods.chains.lanes import CHAINS, load, load_indices, splat
from ccinfer.methods.chains.zeros.kernels import MoveProgram, run
from ccinfer.support.arrays import Floats, Integers

_BLOCKS_PER_SUM = 256  # in single precision


class ParticleArrays(NamedTuple):
    """Rows `sources` of `old` go to the program's `targets`, and its rows `kept` go to `new`."""

    old: Integers
    sources: Integers
    targets: Integers
    new: Integers
    kept: Integers


@kernel
def run_blocks(
    program: MoveProgram,
    tables: Any,
    first: int,
    last: int,
    particles: ParticleArrays,
    ancestors: Integers,
    states: Integers,
    keys: Any,
    slots: Any,
    totals: Integers,
    sums: Floats,
) -> Any:
    """Take these steps, and add what they record to `sums`. Return the sum of some slots."""
    old, sources, targets, new, kept = particles
    bits = np.empty(len(new) * CHAINS, np.float32)
    recent = np.zeros(len(sums), np.float32)
    ones = np.ones(CHAINS, np.float32)
    places = np.empty(CHAINS, np.uintp)
    stored = old.ravel()
    fresh = new.ravel()
    for block in range(len(new)):
        for lane in range(CHAINS if len(ancestors) else 0):
            own = ancestors[block * CHAINS + lane]
            places[lane] = own // CHAINS * old.shape[1] * CHAINS + own % CHAINS
        for k, target in enumerate(targets):
            if not len(ancestors):
                start = (block * old.shape[1] + sources[k]) * CHAINS
                store(states, target * CHAINS, load_indices(stored, start))
            for lane in range(np.uintp(CHAINS if len(ancestors) else 0)):
                place = places[lane] + np.uintp(sources[k] * CHAINS)
                states[np.uintp(target * CHAINS) + lane] = stored[place]
        run(program, tables, first, last, 1.0, states, keys[block], slots, ones, recent)
        for k, row in enumerate(kept):
            store(fresh, (block * len(kept) + k) * CHAINS, load_indices(states, row * CHAINS))
        total = splat(0.0)
        for slot in totals:
            total = total + load(slots, slot * CHAINS)
        store(bits, block * CHAINS, total)
        if block % _BLOCKS_PER_SUM == 0 or block == len(new) - 1:
            sums += recent
            recent[:] = 0
    return bits


@kernel
def resample(weights: Floats, start: float) -> Integers:
    """Return an ancestor for each particle, by systematic resampling (Kitagawa, 1996)."""
    count = len(weights)
    step = weights.sum() / count
    ancestors = np.empty(count, np.uint32)
    last = count - 1
    ancestor = 0
    below = weights[0]
    while not weights[last]:
        last -= 1
    for particle in range(count):
        while below <= (particle + start) * step and ancestor < last:
            ancestor += 1
            below += weights[ancestor]
        ancestors[particle] = ancestor
    return ancestors
