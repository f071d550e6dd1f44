"""Simulate gates, with a bit for each sample. A *hit* is a sample that meets the constraint."""

from collections.abc import Sequence

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from scipy import sparse

from ccinfer.jit import inlined_kernel, kernel, signed
from ccinfer.model.flat import Ragged
from ccinfer.structure.modules import ROOT, Modules, walk
from ccinfer.support import costs
from ccinfer.support.arrays import Floats, Integers

BLOCK = 1024  # samples

_WORDS = BLOCK // 64
_MOST_EVENTS = 2**22  # in one result


class Simulator:
    """An *event* is a basic event on its rarer side, or a wanted gate that such basic events have changed."""

    def __init__(self, modules: Modules) -> None:
        logic = modules.logic
        gates = modules.gates
        nodes = list(walk(gates, ROOT))[:-1]
        basic_events = [n for n in nodes if n not in gates]
        inner = [n for n in nodes if n in gates]
        rows = {node: row for row, node in enumerate([0, *basic_events, *inner])}
        usual = {0: True} | {
            basic_event: logic.basic_events[basic_event][0] > 0.5 for basic_event in basic_events
        }
        for gate in inner:
            usual[gate] = all(usual[x >> 1] ^ (x & 1) for x in gates[gate])

        def wire(literal: int) -> int:
            """A row is one where its node is not as usual. The low bit says to flip it."""
            return 2 * rows[literal >> 1] + (usual[literal >> 1] ^ (literal & 1))

        self.probabilities = np.array(
            [min(logic.basic_events[basic_event]) for basic_event in basic_events]
        )
        self._inputs = Ragged.of([list(map(wire, gates[gate])) for gate in inner])
        self._is_usual = np.array([usual[gate] for gate in inner], dtype=bool)
        self._constraint = wire(logic.constraint)
        wanted = np.array(list(map(wire, modules.wanted)), dtype=np.int64)
        self._watched = np.union1d(np.arange(1, len(basic_events) + 1), wanted[wanted > 1] >> 1)
        self._columns = np.append(0, self._watched).searchsorted(wanted >> 1)
        self._is_flipped = wanted & 1

    def hits(
        self, probabilities: Sequence[Floats], blocks: int, rng: np.random.Generator
    ) -> tuple[sparse.csr_array, int]:
        """Return the events of each hit, the basic events first, and how many samples were drawn.

        Each row of `probabilities` gets as many blocks, and fewer than asked for if events abound.
        """
        gaps = 1 / np.log1p(-np.array(probabilities))
        starts, columns, done = _simulate(
            self._inputs, self._is_usual, self._constraint, self._watched, gaps, blocks, rng
        )
        shape = len(starts) - 1, len(self._watched)
        return sparse.csr_array((np.ones(len(columns)), columns, starts), shape), BLOCK * done

    def posteriors(self, frequencies: Floats) -> Floats:
        """Turn those of the events into those of the wanted literals."""
        found = np.append(0.0, frequencies)[self._columns].clip(0, 1)
        return np.where(self._is_flipped, 1 - found, found)

    def seconds(
        self, samples: float, probabilities: Sequence[Floats], events: float = 0.0
    ) -> float:
        tossed = samples * float(np.sum(probabilities)) / len(probabilities)
        wires = samples * (len(self._inputs.items) + 4 * len(self._watched) + 64)
        return costs.SECONDS_PER_SIMULATED_WIRE * wires + costs.SECONDS_PER_SIMULATED_EVENT * (
            tossed + 3 * events
        )


@kernel
def _simulate(
    inputs: Ragged,
    is_usual: Integers,
    constraint: int,
    watched: Integers,
    gaps: Floats,
    blocks: int,
    rng: np.random.Generator,
) -> tuple[Integers, Integers, int]:
    kinds, basic_events = gaps.shape
    rows = np.zeros((1 + basic_events + len(is_usual), _WORDS), np.uint64)
    room = _MOST_EVENTS + kinds * BLOCK * (len(watched) + 1)
    starts = np.empty(room + 1, np.int32)
    columns = np.empty(room, np.int32)
    ends = np.empty(BLOCK, np.int64)
    hits = 0
    events = 0
    done = 0
    starts[0] = 0
    while done % kinds or (done < kinds * blocks and hits + events < _MOST_EVENTS):
        for basic_event in range(basic_events):
            rows[1 + basic_event] = 0
            gap = -gaps[done % kinds, basic_event]
            lane = np.floor(rng.standard_exponential() * gap)
            while lane < BLOCK:
                rows[1 + basic_event, int(lane) >> 6] |= np.uint64(1) << np.uint64(int(lane) & 63)
                lane += 1 + np.floor(rng.standard_exponential() * gap)
        for gate in range(len(is_usual)):
            own = rows[1 + basic_events + gate]
            own[:] = _spread(True)
            for wire in inputs.items[inputs.starts[gate] : inputs.starts[gate + 1]]:
                other = rows[wire >> 1]
                flip = _spread(wire & 1)
                for word in range(_WORDS):
                    own[word] &= other[word] ^ flip
            for word in range(_WORDS):
                own[word] ^= _spread(is_usual[gate])
        met = rows[constraint >> 1] ^ _spread(constraint & 1)
        ends[:] = 0
        _list_events(rows, watched, met, ends, columns, False)
        for lane in range(BLOCK):
            if met[lane >> 6] >> np.uint64(lane & 63) & np.uint64(1):
                ends[lane], events, hits = events, events + ends[lane], hits + 1
                starts[hits] = events
        _list_events(rows, watched, met, ends, columns, True)
        done += 1
    return starts[: hits + 1], columns[:events], done


@inlined_kernel
def _list_events(
    rows: Integers, watched: Integers, met: Integers, ends: Integers, columns: Integers, write: bool
) -> None:
    for column, row in enumerate(watched):
        for word in range(_WORDS):
            bits = rows[row, word] & met[word]
            while bits:
                lane = 64 * word + signed(trailing_zeros(bits))
                bits = bits & (bits - np.uint64(1))
                if write:
                    columns[ends[lane]] = column
                ends[lane] += 1


@inlined_kernel
def _spread(bit: int) -> np.uint64:
    return np.uint64(0) - np.uint64(bit)
