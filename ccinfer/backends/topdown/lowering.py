"""Lower a decision-DNNF into a flat circuit. It is smooth already."""

from functools import partial

import numpy as np

from ccinfer.backends.topdown.circuit import Decisions, packed
from ccinfer.compiled.base import Compiled, Purpose, Signature
from ccinfer.compiled.flat import Flat
from ccinfer.compiled.flat.circuit import ONE, ZERO, Tape, Writer, add_term, close_sum, product
from ccinfer.compiled.flat.leaves import (
    CircuitLeaves,
    Decoder,
    LeafWeights,
    RowLeaves,
    by_indicators,
)
from ccinfer.compiled.joints import with_joints
from ccinfer.errors import TooLargeError
from ccinfer.jit import kernel
from ccinfer.structure.formula import Formula
from ccinfer.support.arrays import Booleans, Integers
from ccinfer.support.budget import Budget

_BYTES_PER_PRODUCT = 28  # in the circuit, and its value and flow


def lower(formula: Formula, decisions: Decisions, signature: Signature, budget: Budget) -> Compiled:
    """Return the compiled model. The formula must have a literal for each cell of each input."""
    return with_joints(signature, partial(_lower, formula, decisions, budget))


def _lower(formula: Formula, decisions: Decisions, budget: Budget, signature: Signature) -> Flat:
    literal_count = len(decisions.log_weights)
    free = signature.free
    states = packed(literal for variable in free for literal in formula.literals[variable])
    outputs = packed(literal for scope in signature.outputs for literal in formula.cells(scope))
    row_leaves = RowLeaves(signature, first=1 + literal_count)
    writer = Writer(row_leaves.all.stop)

    # A literal that weighs one, and that nothing reads, needs no place in any product.
    is_read = decisions.log_weights != 0
    is_read[outputs] = True
    if signature.purpose in (Purpose.DRAWS, Purpose.MAXIMA):
        is_read[states] = True
    nodes = np.where(is_read, 1 + np.arange(literal_count), ONE)
    weighed = packed(literal for scope in row_leaves.scopes for literal in formula.cells(scope))
    for literal, leaf in zip(weighed.tolist(), row_leaves.all, strict=True):
        nodes[literal] = writer.product_of([nodes[literal], leaf])
    free_sums = [writer.sum_of([(false, ONE), (true, ONE)]) for false, true in nodes.reshape(-1, 2)]
    nodes = np.append(nodes, free_sums)

    products = _count_products(decisions.edges, nodes != ONE) + 2 * len(decisions.ends)
    if _BYTES_PER_PRODUCT * products > budget.memory:
        raise TooLargeError("The circuit does not fit in memory_limit.")
    root = _write(writer.with_room(products, products), decisions.ends, decisions.edges, nodes)
    leaves = CircuitLeaves(
        LeafWeights.of(signature, [((), decisions.log_weights[:, None]), *row_leaves.groups]),
        formula.log_scale,
        row_leaves.inputs,
        1 + outputs,
        Decoder(1 + states, partial(by_indicators, free, signature.graph.shape(free))),
    )
    return Flat(signature, writer.circuit(root), leaves)


@kernel
def _count_products(edges: Integers, is_needed: Booleans) -> int:
    """Count the edges that lead to a node, or to a literal that is needed."""
    count = 0
    for edge in edges:
        count += edge < 0 or is_needed[edge]
    return count


@kernel
def _write(tape: Tape, ends: Integers, edges: Integers, literals: Integers) -> int:
    """Write the circuit, and return its root.

    `literals` has a node for each literal, and then one for each variable left free.
    """
    written = np.empty(len(ends), np.int64)
    branches = np.empty(2, np.int64)
    for node in range(1, len(ends)):
        for branch in range(2):
            first = ends[node, 0] if branch else ends[node - 1, 1]
            last = ends[node, branch]
            total = ONE if last > first else ZERO
            for edge in edges[first:last]:
                total = product(tape, total, written[-edge] if edge < 0 else literals[edge])
            branches[branch] = total
        add_term(tape, branches[0], ONE)
        add_term(tape, branches[1], ONE)
        written[node] = close_sum(tape)
    return int(written[-1])
