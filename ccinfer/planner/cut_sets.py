"""Compile the gates below one event into its minimal cut sets, module by module.

A module is a gate that shares no basic event with the rest of the tree. Each becomes a binary
decision diagram, and then a zero-suppressed diagram of its minimal sets (Rauzy, 1993).

All events are absent by default, and so each module has a default too. To the gates above it, a
module that departs from its default is one more event.

A literal, like an edge of a diagram, is twice a node's number, plus one if it is negated.
"""

from collections.abc import Mapping

import numpy as np

from ccinfer.backends.sdd.diagrams import Diagram, DiagramCompiler
from ccinfer.backends.sdd.diagrams.minimal_sets import HIGH, LEVEL, LOW, NO_SET, minimal_sets
from ccinfer.compiled.sets import FIRST_EVENT, Sets
from ccinfer.engine.errand import Progress, Turns
from ccinfer.errors import TooLargeError
from ccinfer.model.network import Network
from ccinfer.structure.logic import FALSE, TRUE, logic_of
from ccinfer.structure.modules import ROOT, Modules
from ccinfer.support.arrays import Booleans
from ccinfer.support.steps import Job, Steps

_TERMINALS = 2  # the first nodes of a family of sets: no set, and the empty set
_TOO_LARGE = (
    "This tree is too large to compile within {}, so its cut sets cannot be found. "
    "Raise that limit."
)


class CutSets:
    """The minimal cut sets of the event `top`, which `compile` finds in turns."""

    def __init__(self, network: Network, top: int, occurring: Mapping[int, int]) -> None:
        """`occurring` has the state in which it occurs, for the top event and each basic event."""
        graph = network.relevant_graph([], [top])
        order = [
            variable for variable in network.topological_order if variable in graph.cardinalities
        ]
        logic = logic_of(graph, order)
        logic.constraint = logic.literals[top][occurring[top]]
        roots = (variable for variable in order if len(network.cpd(variable).scope) == 1)
        literals = {v: logic.literals[v][occurring[v]] for v in sorted(roots) if v in occurring}
        self.events = [v for v, literal in literals.items() if literal not in (TRUE, FALSE)]
        """The basic events that are not certain either way."""
        self._log_probabilities = np.array(
            [network.cpd(v).log_values[occurring[v]] for v in self.events]
        )
        # For each basic event, and later each module: its node in `Sets`, and its default truth.
        self._set_nodes = {literals[v] >> 1: FIRST_EVENT + k for k, v in enumerate(self.events)}
        self._defaults = {literals[v] >> 1: bool(literals[v] & 1) for v in self.events}
        self._modules = Modules(logic, [])
        self._seconds = 0.0

    def compile(self, largest: int, seconds: float) -> Turns[Sets]:
        """Return the cut sets of at most `largest` events, or raise if that exceeds a limit."""
        turn = yield Progress()
        job = Job(self._steps(largest, turn.budget.memory))

        def spent() -> float:
            return self._seconds + job.seconds

        while not job.is_done:
            if spent() > seconds or turn.budget.is_late():
                raise TooLargeError(_TOO_LARGE.format("time_limit"))
            before = spent()
            while not job.is_done and spent() - before < turn.budget.seconds:
                job.step()
            turn = yield Progress(min(1.0, spent() / seconds), "compiling", spent() - before)
        return job.result

    def _steps(self, largest: int, memory: float) -> Steps[Sets]:
        compiler = DiagramCompiler(self._modules, memory / 2)
        job = Job(compiler.run())
        try:
            while not job.is_done:
                job.step()
                self._seconds = compiler.seconds
                yield 0.0
        except TooLargeError:
            raise TooLargeError(_TOO_LARGE.format("memory_limit")) from None
        blocks = []
        count = FIRST_EVENT + len(self.events)
        for module, diagram in job.result.items():
            events = diagram.basic_events
            defaults = np.array([self._defaults[event] for event in events], dtype=bool)
            self._defaults[module] = module != ROOT and _holds(diagram, defaults)
            departure = diagram.root ^ self._defaults[module]
            nodes, root = yield from minimal_sets(diagram.nodes, departure, defaults, memory / 2)
            # Renumber for `Sets`. The two terminals keep their numbers, and the rest are appended.
            inner = nodes[_TERMINALS:]
            numbers = np.append(np.arange(_TERMINALS), count + np.arange(len(inner)))
            factors = np.array([*(self._set_nodes[event] for event in events), NO_SET])
            blocks.append(np.c_[factors[inner[:, LEVEL]], numbers[inner[:, [LOW, HIGH]]]])
            self._set_nodes[module] = int(numbers[root])
            count += len(inner)
        unions = np.vstack(blocks)
        return Sets(self._log_probabilities, unions, self._set_nodes[ROOT], largest, memory / 2)


def _holds(diagram: Diagram, truths: Booleans) -> bool:
    """Evaluate a diagram, given the truth of the event at each of its levels."""
    edge = diagram.root
    while edge > FALSE:
        node = diagram.nodes[edge >> 1]
        edge = int(node[HIGH if truths[node[LEVEL]] else LOW]) ^ (edge & 1)
    return edge == TRUE
