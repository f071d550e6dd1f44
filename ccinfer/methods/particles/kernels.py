"""Move particles, in batches of 64. States are indexed by batch, by variable and by lane."""

from typing import NamedTuple

import numpy as np

from ccinfer.jit import kernel
from ccinfer.jit.simd import store
from ccinfer.methods.chains.simd import CHAINS, Floats32, load, load_indices, splat
from ccinfer.methods.chains.zeros.kernels import MoveProgram, run
from ccinfer.support.arrays import Floats, Integers

_BATCHES_PER_SUM = 256  # that are added up in single precision


class ParticleArrays(NamedTuple):
    """Rows `sources` of `old` go to the program's `targets`, and its rows `kept` go to `new`."""

    old: Integers
    sources: Integers
    targets: Integers
    new: Integers
    kept: Integers


@kernel
def run_batches(
    program: MoveProgram,
    tables: Floats32,
    first: int,
    last: int,
    particles: ParticleArrays,
    ancestors: Integers,
    states: Integers,
    keys: Integers,
    slots: Floats32,
    totals: Integers,
    sums: Floats,
) -> Floats32:
    """Run steps `first` to `last` on each batch, and add what they record to `sums`.

    Each particle starts from its ancestor, or from its own old states if `ancestors` is empty.
    Return each particle's log2 weight, which is the sum of the slots `totals`.
    """
    old, sources, targets, new, kept = particles
    log_weights = np.empty(len(new) * CHAINS, np.float32)
    recent = np.zeros(len(sums), np.float32)
    ones = np.ones(CHAINS, np.float32)
    places = np.empty(CHAINS, np.uintp)
    flat_old = old.ravel()
    flat_new = new.ravel()
    for batch in range(len(new)):
        if len(ancestors):
            for lane in range(CHAINS):
                ancestor = ancestors[batch * CHAINS + lane]
                places[lane] = ancestor // CHAINS * old.shape[1] * CHAINS + ancestor % CHAINS
        for k, target in enumerate(targets):
            if len(ancestors):
                for lane in range(np.uintp(CHAINS)):
                    place = places[lane] + np.uintp(sources[k] * CHAINS)
                    states[np.uintp(target * CHAINS) + lane] = flat_old[place]
            else:
                start = (batch * old.shape[1] + sources[k]) * CHAINS
                store(states, target * CHAINS, load_indices(flat_old, start))
        run(program, tables, first, last, 1.0, states, keys[batch], slots, ones, recent)
        for k, row in enumerate(kept):
            store(flat_new, (batch * len(kept) + k) * CHAINS, load_indices(states, row * CHAINS))
        total = splat(0.0)
        for slot in totals:
            total = total + load(slots, slot * CHAINS)
        store(log_weights, batch * CHAINS, total)
        if batch % _BATCHES_PER_SUM == 0 or batch == len(new) - 1:
            sums += recent
            recent[:] = 0
    return log_weights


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
