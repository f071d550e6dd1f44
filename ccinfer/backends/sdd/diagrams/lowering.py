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
    """Return the circuit. The signature has the outputs that the modules were made for, or none."""
    logic = modules.logic
    if signature.purpose is Purpose.MAXIMA and not logic.is_one_to_one:
        raise TooLargeError("These diagrams can only be summed.")
    if _BYTES_PER_NODE * sum(len(diagram.nodes) for diagram in diagrams.values()) > budget.memory:
        raise TooLargeError("The circuit does not fit in memory_limit.")
    wanted = modules.wanted if signature.outputs else ()
    leaves = _NodeLeaves(modules, diagrams, wanted)
    row_leaves = RowLeaves(signature, first=1 + len(leaves.logs))
    writer = Writer(row_leaves.all.stop)

    # The circuit's node for each literal: of the basic events at first, and then of each module.
    nodes = {
        literal: leaf
        for literal, leaf in leaves.of_literal.items()
        if literal >> 1 in logic.basic_events
    }
    nodes |= {TRUE: leaves.of_literal[TRUE], FALSE: ZERO}
    for literal, leaf in zip(modules.weighed, row_leaves.all, strict=True):
        nodes[literal] = writer.product_of([nodes[literal], leaf])
    for root, diagram in diagrams.items():
        sides = _write_module(writer, diagram, nodes, leaves, is_outermost=root == ROOT)
        for literal, node in enumerate(sides, start=2 * root):
            nodes[literal] = writer.product_of([node, leaves.of_literal.get(literal, ONE)])
    # For smoothness, a basic event that no diagram tests is summed over both its sides.
    tested = {event for diagram in diagrams.values() for event in diagram.basic_events}
    free_sums = [
        writer.sum_of([(nodes[2 * event], ONE), (nodes[2 * event + 1], ONE)])
        for event in logic.basic_events
        if event not in tested
    ]
    circuit = writer.circuit(writer.product_of([nodes[2 * ROOT], nodes[TRUE], *free_sums]))

    logs = np.array(leaves.logs)[:, None]
    true_leaves = [leaves.of_literal[2 * event] for event in logic.basic_events]
    circuit_leaves = CircuitLeaves(
        LeafWeights.of(signature, [((), logs), *row_leaves.groups]),
        logic.log_scale,
        row_leaves.inputs,
        outputs=np.array([leaves.of_literal[literal] for literal in wanted], dtype=np.int64),
        decoder=Decoder(np.array(true_leaves, dtype=np.int64), logic.states_given),
        output_scales=np.array([leaves.copies.get(literal >> 1, 1.0) for literal in wanted]),
    )
    return Flat(signature, circuit, circuit_leaves)


class _NodeLeaves:
    """A leaf for each side of the constant, of each basic event, and of each wanted gate."""

    def __init__(
        self, modules: Modules, diagrams: Mapping[int, Diagram], wanted: Sequence[int]
    ) -> None:
        self.copies = {gate: len(d.wanted) for d in diagrams.values() for gate in d.wanted}
        """For each probed gate, how many copies of its module are averaged."""
        log_weights = {0: (0.0, 0.0)}  # of the true and the false side of each node
        for literal in wanted:
            log_share = -math.log(self.copies.get(literal >> 1, 1))
            log_weights[literal >> 1] = (log_share, log_share)
        log_weights |= modules.logic.log_probabilities
        self.logs = [log for sides in log_weights.values() for log in sides]
        literals = (2 * node + side for node in log_weights for side in (0, 1))
        self.of_literal = {literal: leaf for leaf, literal in enumerate(literals, start=1)}


def _write_module(
    writer: Writer,
    diagram: Diagram,
    nodes: Mapping[int, int],
    leaves: _NodeLeaves,
    *,
    is_outermost: bool,
) -> list[int]:
    """Return a node for the worlds in which a module is true, and one for those where it is false.

    The outermost module is the constraint, and so only has the first.
    """
    false_and_true = [(nodes[2 * event + 1], nodes[2 * event]) for event in diagram.basic_events]
    events = np.array(false_and_true, dtype=np.int64).reshape(-1, 2)
    sides = [0] if is_outermost else [0, 1]
    sums = [_terms_of(diagram, leaves, side) for side in sides]
    roots = np.array([edge for terms in sums for _, edge in terms], dtype=np.int64)
    written = iter(write_diagram(writer, diagram.nodes, roots, events).tolist())
    return [writer.sum_of((probe, next(written)) for probe, _ in terms) for terms in sums]


def _terms_of(diagram: Diagram, leaves: _NodeLeaves, side: int) -> list[tuple[int, int]]:
    """Return the pairs of a probe and an edge that add up to the root, or for side 1 the rest."""
    terms = [
        (leaves.of_literal[2 * gate + is_negated], edges[2 * is_negated + side])
        for gate, edges in diagram.wanted.items()
        if 2 * gate in leaves.of_literal
        for is_negated in (0, 1)
    ]
    return terms or [(ONE, diagram.root ^ side)]
