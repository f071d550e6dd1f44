"""Bit-parallel simulation of gates, with 64 samples to a word.

A *hit* is a sample that meets the constraint. A node's *usual* value is the one that it has when
every basic event is on its likelier side. An *event* is a departure from that: a basic event on its
rarer side, or a wanted gate that such basic events have changed. Events are rare, so a hit is
stored as a list of them.

Each node has a row of bits, which are one where it is not as usual. Row 0 is the constant, the
basic events follow, and then the gates from the inputs up. A *wire* is twice a row, plus one if the
row has to be flipped to give the truth of a literal.
"""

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

# For forecasts: what some other work costs, in wires evaluated or in events drawn.
_WIRES_PER_WATCHED_ROW = 4
_WIRES_PER_SAMPLE = 64
_DRAWS_PER_LISTED_EVENT = 3


class Simulator:
    """Draws the basic events, evaluates the gates, and lists the events of each hit."""

    def __init__(self, modules: Modules) -> None:
        logic = modules.logic
        inputs = modules.gates
        nodes = list(walk(inputs, ROOT))[:-1]
        basic_events = [node for node in nodes if node not in inputs]
        gates = [node for node in nodes if node in inputs]
        rows = {node: row for row, node in enumerate([0, *basic_events, *gates])}
        usual = {0: True}
        for event in basic_events:
            true_probability, _ = logic.basic_events[event]
            usual[event] = true_probability > 0.5
        for gate in gates:
            usual[gate] = all(usual[literal >> 1] ^ (literal & 1) for literal in inputs[gate])

        def wire(literal: int) -> int:
            return 2 * rows[literal >> 1] + (usual[literal >> 1] ^ (literal & 1))

        self.probabilities = np.array([min(logic.basic_events[event]) for event in basic_events])
        """Of the rarer side of each basic event."""
        self._inputs = Ragged.of([list(map(wire, inputs[gate])) for gate in gates])
        self._is_usually_true = np.array([usual[gate] for gate in gates], dtype=bool)
        self._constraint = wire(logic.constraint)
        wanted = np.array(list(map(wire, modules.wanted)), dtype=np.int64)
        self._watched = np.union1d(np.arange(1, len(basic_events) + 1), wanted[wanted > 1] >> 1)
        """The rows whose events are listed, one for each column of the hits."""
        self._columns = np.append(0, self._watched).searchsorted(wanted >> 1)
        """For each wanted literal, one more than its column, or zero if it is constant."""
        self._is_flipped = wanted & 1

    def hits(
        self, mixture: Sequence[Floats], blocks: int, rng: np.random.Generator
    ) -> tuple[sparse.csr_array, int]:
        """Return the events of each hit, the basic events first, and how many samples were drawn.

        Each component of `mixture` has a probability for each basic event. All get the same number
        of blocks, which is fewer than asked for if events abound.
        """
        gap_scales = -1 / np.log1p(-np.array(mixture))
        starts, columns, blocks_done = _simulate(
            self._inputs,
            self._is_usually_true,
            self._constraint,
            self._watched,
            gap_scales,
            blocks,
            rng,
        )
        shape = len(starts) - 1, len(self._watched)
        hits = sparse.csr_array((np.ones(len(columns)), columns, starts), shape)
        return hits, BLOCK * blocks_done

    def posteriors(self, frequencies: Floats) -> Floats:
        """Turn the frequencies of the events into the probabilities of the wanted literals."""
        unusual = np.append(0.0, frequencies)[self._columns].clip(0, 1)
        return np.where(self._is_flipped, 1 - unusual, unusual)

    def seconds(self, samples: float, mixture: Sequence[Floats], listed: float = 0.0) -> float:
        """Forecast the time to draw some samples, and to list this many events of their hits."""
        drawn = samples * float(np.sum(mixture)) / len(mixture)
        events = drawn + _DRAWS_PER_LISTED_EVENT * listed
        watching = _WIRES_PER_WATCHED_ROW * len(self._watched)
        wires = samples * (len(self._inputs.items) + watching + _WIRES_PER_SAMPLE)
        return costs.SECONDS_PER_SIMULATED_WIRE * wires + costs.SECONDS_PER_SIMULATED_EVENT * events


@kernel
def _simulate(
    inputs: Ragged,
    is_usually_true: Integers,
    constraint: int,
    watched: Integers,
    gap_scales: Floats,
    blocks: int,
    rng: np.random.Generator,
) -> tuple[Integers, Integers, int]:
    """Return the row starts and the columns of the sparse matrix of hits, and the blocks done."""
    components, basic_events = gap_scales.shape
    rows = np.zeros((1 + basic_events + len(is_usually_true), _WORDS), np.uint64)
    room = _MOST_EVENTS + components * BLOCK * (len(watched) + 1)
    starts = np.empty(room + 1, np.int32)
    columns = np.empty(room, np.int32)
    ends = np.empty(BLOCK, np.int64)
    hits = 0
    events = 0
    done = 0
    starts[0] = 0
    # The components take turns, and it only stops once each has had as many blocks.
    while done % components or (done < components * blocks and hits + events < _MOST_EVENTS):
        # The gaps between the samples with an event are geometric, so skip from one to the next.
        for event in range(basic_events):
            rows[1 + event] = 0
            scale = gap_scales[done % components, event]
            sample = np.floor(rng.standard_exponential() * scale)
            while sample < BLOCK:
                rows[1 + event, int(sample) >> 6] |= np.uint64(1) << np.uint64(int(sample) & 63)
                sample += 1 + np.floor(rng.standard_exponential() * scale)
        for gate in range(len(is_usually_true)):
            output = rows[1 + basic_events + gate]
            output[:] = _spread(True)
            for wire in inputs.items[inputs.starts[gate] : inputs.starts[gate + 1]]:
                source = rows[wire >> 1]
                flip = _spread(wire & 1)
                for word in range(_WORDS):
                    output[word] &= source[word] ^ flip
            for word in range(_WORDS):
                output[word] ^= _spread(is_usually_true[gate])
        met = rows[constraint >> 1] ^ _spread(constraint & 1)
        # Count the events of each hit, turn the counts into positions, and write the events there.
        ends[:] = 0
        _list_events(rows, watched, met, ends, columns, False)
        for sample in range(BLOCK):
            if (met[sample >> 6] >> np.uint64(sample & 63)) & np.uint64(1):
                count = ends[sample]
                ends[sample] = events
                events += count
                hits += 1
                starts[hits] = events
        _list_events(rows, watched, met, ends, columns, True)
        done += 1
    return starts[: hits + 1], columns[:events], done


@inlined_kernel
def _list_events(
    rows: Integers, watched: Integers, met: Integers, ends: Integers, columns: Integers, write: bool
) -> None:
    """Advance `ends[sample]` for each event of each hit, and if `write` store its column there."""
    for column, row in enumerate(watched):
        for word in range(_WORDS):
            bits = rows[row, word] & met[word]
            while bits:
                sample = 64 * word + signed(trailing_zeros(bits))
                bits &= bits - np.uint64(1)  # clears the lowest
                if write:
                    columns[ends[sample]] = column
                ends[sample] += 1


@inlined_kernel
def _spread(bit: int) -> np.uint64:
    """Return a word with this bit in every place."""
    return np.uint64(0) - np.uint64(bit)
