"""Lower the diagrams of all modules into one flat circuit over the basic events.

A gate is no variable of that circuit, so its posterior is read from a *probe*: a leaf that only
worlds with that gate true, or false, take. A module with n probed gates is written as the mean of
n copies of itself, each split by one gate. That leaves its total as it is.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ccinfer.backends.sdd.diagrams.compiler import Diagram
from ccinfer.backends.sdd.diagrams.smoothing import write_diagram
from ccinfer.compiled.base import Purpose, Signature
from ccinfer.compiled.flat import Flat
from ccinfer.compiled.flat.circuit import ONE, ZERO, Writer
from ccinfer.compiled.flat.leaves import CircuitLeaves, Decoder, LeafWeights, RowLeaves
from ccinfer.errors import TooLargeError
from ccinfer.structure.logic import FALSE, TRUE
from ccinfer.structure.modules import ROOT, Modules
from ccinfer.support.budget import Budget

_BYTES_PER_NODE = 80  # for both of its edges: in the circuit, and their values and flows


def lower(
    modules: Modules,
    diagrams: Mapping[int, Diagram],
    signature: Signature,
    budget: Budget,
) -> Flat:
    """The signature has the outputs that the modules were made for, or none."""
    logic = modules.logic
    if signature.purpose is Purpose.MAXIMA and not logic.is_one_to_one:
        raise TooLargeError("These diagrams can only be summed.")
    if _BYTES_PER_NODE * sum(len(diagram.nodes) for diagram in diagrams.values()) > budget.memory:
        raise TooLargeError("The circuit does not fit in memory_limit.")
    wanted = modules.wanted if signature.outputs else ()
    leaves = _NodeLeaves(modules, diagrams, wanted)
    row_leaves = RowLeaves(signature, first=1 + len(leaves.logs))
    writer = Writer(row_leaves.all.stop)

    nodes = {
        literal: leaf for literal, leaf in leaves.of.items() if literal >> 1 in logic.basic_events
    }
    nodes |= {TRUE: leaves.of[TRUE], FALSE: ZERO}
    for literal, leaf in zip(modules.weighed, row_leaves.all, strict=True):
        nodes[literal] = writer.product_of([nodes[literal], leaf])
    for root, diagram in diagrams.items():
        sides = _write_module(writer, diagram, nodes, leaves, is_outermost=root == ROOT)
        for literal, node in enumerate(sides, start=2 * root):
            nodes[literal] = writer.product_of([node, leaves.of.get(literal, ONE)])
    tested = {basic_event for diagram in diagrams.values() for basic_event in diagram.basic_events}
    untested = [basic_event for basic_event in logic.basic_events if basic_event not in tested]
    either = [writer.sum_of([(nodes[2 * c], ONE), (nodes[2 * c + 1], ONE)]) for c in untested]
    circuit = writer.circuit(writer.product_of([nodes[2 * ROOT], nodes[TRUE], *either]))

    logs = np.array(leaves.logs)[:, None]
    heads = np.array(
        [leaves.of[2 * basic_event] for basic_event in logic.basic_events], dtype=np.int64
    )
    meanings = CircuitLeaves(
        LeafWeights.of(signature, [((), logs), *row_leaves.groups]),
        logic.log_scale,
        row_leaves.inputs,
        outputs=np.array([leaves.of[literal] for literal in wanted], dtype=np.int64),
        decoder=Decoder(heads, logic.states_given),
        output_scales=np.array([leaves.copies.get(literal >> 1, 1.0) for literal in wanted]),
    )
    return Flat(signature, circuit, meanings)


class _NodeLeaves:
    """A leaf for each side of the constant, of each basic event, and of each wanted gate."""

    def __init__(
        self, modules: Modules, diagrams: Mapping[int, Diagram], wanted: Sequence[int]
    ) -> None:
        self.copies = {gate: len(d.wanted) for d in diagrams.values() for gate in d.wanted}
        probes = {literal >> 1: -math.log(self.copies.get(literal >> 1, 1)) for literal in wanted}
        weights = {node: (log, log) for node, log in ({0: 0.0} | probes).items()}
        weights |= modules.logic.log_probabilities
        self.logs = [log for sides in weights.values() for log in sides]
        literals = (2 * node + side for node in weights for side in (0, 1))
        self.of = {literal: leaf for leaf, literal in enumerate(literals, start=1)}


def _write_module(
    writer: Writer,
    diagram: Diagram,
    nodes: Mapping[int, int],
    leaves: _NodeLeaves,
    *,
    is_outermost: bool,
) -> list[int]:
    """Return a node for the worlds in which it is true, and one for the others if they count."""
    basic_events = np.array(
        [(nodes[2 * c + 1], nodes[2 * c]) for c in diagram.basic_events], dtype=np.int64
    )
    probed = {gate: edges for gate, edges in diagram.wanted.items() if 2 * gate in leaves.of}
    sides = range(1 if is_outermost else 2)
    terms = [
        [
            (leaves.of[2 * gate + k], edges[2 * k + side])
            for gate, edges in probed.items()
            for k in (0, 1)
        ]
        or [(ONE, diagram.root ^ side)]
        for side in sides
    ]
    roots = np.array([edge for side in terms for _, edge in side], dtype=np.int64)
    written = iter(
        write_diagram(writer, diagram.nodes, roots, basic_events.reshape(-1, 2)).tolist()
    )
    return [writer.sum_of((probe, next(written)) for probe, _ in side) for side in terms]
