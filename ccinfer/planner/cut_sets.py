"""Compile the gates below one event into its minimal cut sets, module by module.

All events are absent by default, and so each module has a default too. To the gates above it, a
module that departs from its default is one more event.
"""

from collections.abc import Mapping

import numpy as np

from ccinfer.backends.sdd.diagrams import Diagram, DiagramCompiler
from ccinfer.backends.sdd.diagrams.families import HIGH, LEVEL, LOW, NO_SET, minimal_sets
from ccinfer.compiled.sets import FIRST_EVENT, Sets
from ccinfer.engine.errand import Progress, Turns
from ccinfer.errors import TooLargeError
from ccinfer.model.network import Network
from ccinfer.structure.logic import FALSE, TRUE, logic_of
from ccinfer.structure.modules import ROOT, Modules
from ccinfer.support.arrays import Booleans
from ccinfer.support.steps import Job, Steps

_TOO_LARGE = (
    "This tree is too large to compile within {}, so its cut sets cannot be found. "
    "Raise that limit."
)


class CutSets:
    def __init__(self, network: Network, top: int, occurring: Mapping[int, int]) -> None:
        """`occurring` has the state in which it occurs, for the top event and each basic event."""
        graph = network.relevant_graph([], [top])
        order = [variable for variable in network.parents_first if variable in graph.cardinalities]
        logic = logic_of(graph, order)
        logic.constraint = logic.literals[top][occurring[top]]
        roots = (variable for variable in order if len(network.cpd(variable).scope) == 1)
        literals = {v: logic.literals[v][occurring[v]] for v in sorted(roots) if v in occurring}
        self.events = [v for v, literal in literals.items() if literal not in (TRUE, FALSE)]
        """Those that are not certain either way."""
        self._logs = np.array([network.cpd(v).log_values[occurring[v]] for v in self.events])
        self._nodes = {literals[v] >> 1: FIRST_EVENT + k for k, v in enumerate(self.events)}
        self._defaults = {literals[v] >> 1: bool(literals[v] & 1) for v in self.events}
        self._modules = Modules(logic, [])
        self._seconds = 0.0

    def compile(self, largest: int, seconds: float) -> Turns[Sets]:
        turn = yield Progress()
        job = Job(self._steps(largest, turn.budget.memory))
        while not job.is_done:
            if self._seconds + job.seconds > seconds or turn.budget.is_late():
                raise TooLargeError(_TOO_LARGE.format("time_limit"))
            before = self._seconds + job.seconds
            while not job.is_done and self._seconds + job.seconds - before < turn.budget.seconds:
                job.step()
            spent = self._seconds + job.seconds
            turn = yield Progress(min(1.0, spent / seconds), "compiling", spent - before)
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
            defaults = np.array(
                [self._defaults[basic_event] for basic_event in diagram.basic_events], dtype=bool
            )
            self._defaults[module] = module != ROOT and _holds(diagram, defaults)
            departure = diagram.root ^ self._defaults[module]
            nodes, root = yield from minimal_sets(diagram.nodes, departure, defaults, memory / 2)
            numbers = np.append([0, 1], count + np.arange(len(nodes) - 2))
            factors = np.array(
                [*(self._nodes[basic_event] for basic_event in diagram.basic_events), NO_SET]
            )
            blocks.append(np.c_[factors[nodes[2:, LEVEL]], numbers[nodes[2:, [LOW, HIGH]]]])
            self._nodes[module], count = int(numbers[root]), count + len(nodes) - 2
        return Sets(self._logs, np.vstack(blocks), self._nodes[ROOT], largest, memory / 2)


def _holds(diagram: Diagram, truths: Booleans) -> bool:
    edge = diagram.root
    while edge > FALSE:
        node = diagram.nodes[edge >> 1]
        edge = int(node[HIGH if truths[node[LEVEL]] else LOW]) ^ (edge & 1)
    return edge == TRUE
