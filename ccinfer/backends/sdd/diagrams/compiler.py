"""Compile each module of gates to a binary decision diagram, from the innermost out.

Every gate is a conjunction of literals. A literal is twice a gate or basic event, plus one if it is
negated.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from ccinfer.backends.sdd.diagrams.kernels import FALSE_EDGE, TRUE_EDGE
from ccinfer.backends.sdd.diagrams.store import BYTES_PER_NODE, Diagrams
from ccinfer.errors import TooLargeError
from ccinfer.structure.logic import FALSE, TRUE
from ccinfer.structure.modules import ORDERS, ROOT, Modules, Order
from ccinfer.support import costs
from ccinfer.support.arrays import Integers
from ccinfer.support.steps import Job, Steps

_WORTH_CLEARING = 2**20  # nodes; a smaller store grows rather than collect its garbage
_STEPS_BEFORE_A_RACE = 1_000_000  # that each order takes before another one joins
_LEAD = 3.0  # the order that has compiled most gets this many times the steps of any other
_CONJUNCTIONS_BETWEEN_PAUSES = 1024


class Diagram(NamedTuple):
    """The diagram of one module. Its basic events may be modules themselves."""

    basic_events: Sequence[int]
    """One for each level, from the top down."""
    nodes: Integers
    root: int
    wanted: dict[int, list[int]]
    """Four edges for each gate whose posterior is wanted: the gate and the root, the gate and not
    the root, and the same two for the gate's negation."""


class DiagramCompiler:
    """Compiles all modules, in steps.

    Variable orders race on a hard module, since one can be a hundred times as quick as another.
    """

    def __init__(self, modules: Modules, memory: float) -> None:
        self._modules = modules
        self._memory = memory
        self._wanted = {literal >> 1 for literal in modules.wanted}
        self._racing: list[_Builder] = []
        self._steps_before = 0
        """Of the builders that have finished or dropped out."""
        self._constants: dict[int, int] = {0: TRUE}
        """The edge of node 0, and of each module that has turned out to be constant."""

    @property
    def seconds(self) -> float:
        """The work so far, as forecast from its steps."""
        steps = self._steps_before + sum(builder.steps for builder in self._racing)
        return costs.SECONDS_PER_DIAGRAM_STEP * steps

    @property
    def resident_bytes(self) -> float:
        return BYTES_PER_NODE * sum(len(builder.diagrams.nodes) for builder in self._racing)

    def run(self) -> Steps[dict[int, Diagram]]:
        """Return the diagram of each module, after those of the modules inside it."""
        diagrams = {}
        for root in self._modules.roots:
            diagram = yield from self._compile(root)
            diagrams[root] = diagram
            if diagram.root in (TRUE, FALSE):
                self._constants[root] = diagram.root
        return diagrams

    def _compile(self, root: int) -> Steps[Diagram]:
        """Race the orders on one module, and return the diagram of the first to finish."""
        untried = list(ORDERS)
        jobs: dict[_Builder, Job[Diagram]] = {}
        memory = self._memory / 2
        while True:
            if untried and all(builder.steps > _STEPS_BEFORE_A_RACE for builder in jobs):
                order = untried.pop(0)
                builder = _Builder(
                    self._modules, root, order, self._wanted, self._constants, memory
                )
                jobs[builder], self._racing = Job(builder.run()), [*jobs, builder]
            if not jobs:
                raise TooLargeError
            leader = max(jobs, key=lambda builder: builder.conjunctions)
            builder = min(jobs, key=lambda b: b.steps / (_LEAD if b is leader else 1.0))
            try:
                jobs[builder].step()
            except TooLargeError:
                self._drop(builder, jobs)
                continue
            if jobs[builder].is_done:
                self._steps_before += sum(other.steps for other in jobs)
                self._racing = []
                yield 0.0
                return jobs[builder].result
            if len(jobs) > 1 and self.resident_bytes > memory:
                self._drop(min(jobs, key=lambda builder: builder.conjunctions), jobs)
            yield 0.0

    def _drop(self, builder: "_Builder", jobs: dict["_Builder", Job[Diagram]]) -> None:
        del jobs[builder]
        self._steps_before, self._racing = self._steps_before + builder.steps, list(jobs)


class _Builder:
    """Compiles one module in one variable order, gate by gate from the inputs up."""

    def __init__(
        self,
        modules: Modules,
        root: int,
        order: Order,
        wanted: set[int],
        constants: Mapping[int, int],
        memory: float,
    ) -> None:
        self._modules = modules
        self._root = root
        self._basic_events, self._gates = modules.ordered(root, order)
        self._wanted = [gate for gate in self._gates if gate in wanted and gate != root]
        self._output = modules.logic.constraint if root == ROOT else 2 * root
        self.diagrams = Diagrams(len(self._basic_events), memory)
        self.conjunctions = 0
        """How many it has begun, which measures its progress."""
        self._edges = {
            event: Diagrams.basic_event(level) for level, event in enumerate(self._basic_events)
        }
        """Every edge that is still needed. Collecting garbage renumbers them in place."""
        self._edges.update(constants)

    @property
    def steps(self) -> int:
        return self.diagrams.steps + costs.DIAGRAM_STEPS_PER_CALL * self.conjunctions

    def run(self) -> Steps[Diagram]:
        yield from self._compile_gates()
        yield from self._split_by_wanted_gates()
        splits = [self._edges[key] for key, *_ in self._splits()]
        root, *splits = self.diagrams.keep_only([self._edge(self._output), *splits], is_last=True)
        wanted = {gate: splits[4 * k : 4 * k + 4] for k, gate in enumerate(self._wanted)}
        return Diagram(self._basic_events, self.diagrams.nodes.copy(), root, wanted)

    def _compile_gates(self) -> Steps[None]:
        """Conjoin the inputs of each gate, and let go of an input after its last use."""
        inputs = self._modules.gates
        edges = self._edges
        uses = Counter(literal >> 1 for gate in self._gates for literal in inputs[gate])
        uses.update([0, self._output >> 1, *self._wanted])  # these are kept to the end
        for gate in self._gates:
            edges[gate] = TRUE_EDGE
            for literal in self._deepest_first(inputs[gate]):
                edges[gate] = yield from self._conjoined(edges[gate], self._edge(literal))
                uses[literal >> 1] -= 1
                if not uses[literal >> 1]:
                    del edges[literal >> 1]
                self._collect_garbage_if_due()

    def _split_by_wanted_gates(self) -> Steps[None]:
        """Make the edges of `Diagram.wanted`."""
        edges = self._edges
        for key, gate, negates_gate, negates_output in self._splits():
            if self._root == ROOT and negates_output:  # no world breaks the constraint
                edges[key] = FALSE_EDGE
            else:
                gate_edge = edges[gate] ^ negates_gate
                output_edge = self._edge(self._output) ^ negates_output
                edges[key] = yield from self._conjoined(gate_edge, output_edge)
            self._collect_garbage_if_due()

    def _splits(self) -> Iterator[tuple[int, int, int, int]]:
        """Yield a key in `_edges`, a wanted gate, and whether it and the output are negated.

        The keys are negative, and so cannot clash with those of gates.
        """
        for gate in self._wanted:
            for case in range(4):
                negates_gate, negates_output = divmod(case, 2)
                yield -4 * gate - case, gate, negates_gate, negates_output

    def _conjoined(self, left: int, right: int) -> Steps[int]:
        self.conjunctions += 1
        if self.conjunctions % _CONJUNCTIONS_BETWEEN_PAUSES == 0:
            yield 0.0
        if left == TRUE_EDGE:
            return right
        return (yield from self.diagrams.conjoined(left, right))

    def _edge(self, literal: int) -> int:
        return self._edges[literal >> 1] ^ (literal & 1)

    def _deepest_first(self, literals: Sequence[int]) -> list[int]:
        return sorted(literals, key=lambda literal: -self.diagrams.level(self._edge(literal)))

    def _collect_garbage_if_due(self) -> None:
        if self.diagrams.is_nearly_full and len(self.diagrams.nodes) > _WORTH_CLEARING:
            kept = self.diagrams.keep_only(list(self._edges.values()))
            self._edges.update(zip(list(self._edges), kept, strict=True))
