"""Compile each module, from the innermost out."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from ccinfer.backends.sdd.diagrams.store import BYTES_PER_NODE, Diagrams
from ccinfer.errors import TooLargeError
from ccinfer.structure.logic import FALSE, TRUE
from ccinfer.structure.modules import ORDERS, ROOT, Modules, Order
from ccinfer.support import costs
from ccinfer.support.arrays import Integers
from ccinfer.support.steps import Job, Steps

_WORTH_CLEARING = 2**20  # nodes
_STEPS_BEFORE_A_RACE = 1_000_000
_LEAD = 3.0  # the order that has compiled most gets this many times the steps of any other


class Diagram(NamedTuple):
    """Of one module. Its basic events may be modules themselves."""

    basic_events: Sequence[int]
    nodes: Integers
    root: int
    wanted: dict[int, list[int]]
    """For a gate: it and the root, it and not the root, and the same for its negation."""


class DiagramCompiler:
    """Orders race on a hard module, since one can be a hundred times as quick as another."""

    def __init__(self, modules: Modules, memory: float) -> None:
        self._modules = modules
        self._memory = memory
        self._wanted = {literal >> 1 for literal in modules.wanted}
        self._racing: list[_Builder] = []
        self._steps_before = 0
        self._constants: dict[int, int] = {0: TRUE}
        """With the modules that have turned out to be."""

    @property
    def seconds(self) -> float:
        return costs.SECONDS_PER_DIAGRAM_STEP * (
            self._steps_before + sum(b.steps for b in self._racing)
        )

    @property
    def resident_bytes(self) -> float:
        return BYTES_PER_NODE * sum(len(builder.diagrams.nodes) for builder in self._racing)

    def run(self) -> Steps[dict[int, Diagram]]:
        """Return the diagram of each module, after those of the modules inside it."""
        diagrams = {}
        for root in self._modules.roots:
            diagrams[root] = diagram = yield from self._compile(root)
            if diagram.root in (TRUE, FALSE):
                self._constants[root] = diagram.root
        return diagrams

    def _compile(self, root: int) -> Steps[Diagram]:
        waiting = list(ORDERS)
        jobs = dict[_Builder, Job[Diagram]]()
        while True:
            if waiting and all(builder.steps > _STEPS_BEFORE_A_RACE for builder in jobs):
                order = waiting.pop(0)
                memory = self._memory / 2
                builder = _Builder(
                    self._modules, root, order, self._wanted, self._constants, memory
                )
                jobs[builder], self._racing = Job(builder.run()), [*jobs, builder]
            if not jobs:
                raise TooLargeError
            leader = max(jobs, key=lambda builder: builder.done)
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
            if len(jobs) > 1 and self.resident_bytes > self._memory / 2:
                self._drop(min(jobs, key=lambda builder: builder.done), jobs)
            yield 0.0

    def _drop(self, builder: "_Builder", jobs: dict["_Builder", Job[Diagram]]) -> None:
        del jobs[builder]
        self._steps_before, self._racing = self._steps_before + builder.steps, list(jobs)


class _Builder:
    """One module in one order."""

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
        self.done = 0
        self._edges = {
            basic_event: Diagrams.basic_event(k) for k, basic_event in enumerate(self._basic_events)
        } | {**constants}

    @property
    def steps(self) -> int:
        return self.diagrams.steps + costs.DIAGRAM_STEPS_PER_CALL * self.done

    def run(self) -> Steps[Diagram]:
        gates = self._modules.gates
        diagrams = self.diagrams
        edges = self._edges
        uses = Counter(x >> 1 for gate in self._gates for x in gates[gate])
        uses.update([0, self._output >> 1, *self._wanted])
        for gate in self._gates:
            edges[gate] = 0
            for literal in self._deepest_first(gates[gate]):
                edges[gate] = yield from self._conjoined(edges[gate], self._edge(literal))
                uses[literal >> 1] -= 1
                if not uses[literal >> 1]:
                    del edges[literal >> 1]
                self._tidy()
        for key, gate, flips in self._conjunctions():
            a = edges[gate] ^ flips >> 1
            b = self._edge(self._output) ^ flips & 1
            is_needed = self._root != ROOT or not flips & 1
            edges[key] = (yield from self._conjoined(a, b)) if is_needed else 1
            self._tidy()
        kept = [self._edge(self._output), *(edges[key] for key, *_ in self._conjunctions())]
        root, *others = diagrams.keep_only(kept, is_last=True)
        wanted = {gate: others[4 * k : 4 * k + 4] for k, gate in enumerate(self._wanted)}
        return Diagram(self._basic_events, diagrams.nodes.copy(), root, wanted)

    def _conjunctions(self) -> Iterator[tuple[int, int, int]]:
        """Negative keys cannot clash with those of gates."""
        return ((-4 * g - flips, g, flips) for g in self._wanted for flips in range(4))

    def _conjoined(self, a: int, b: int) -> Steps[int]:
        self.done += 1
        if not self.done % 1024:
            yield 0.0
        return (yield from self.diagrams.conjoined(a, b)) if a else b

    def _edge(self, literal: int) -> int:
        return self._edges[literal >> 1] ^ literal & 1

    def _deepest_first(self, literals: Sequence[int]) -> list[int]:
        return sorted(literals, key=lambda literal: -self.diagrams.level(self._edge(literal)))

    def _tidy(self) -> None:
        if self.diagrams.is_nearly_full and len(self.diagrams.nodes) > _WORTH_CLEARING:
            kept = self.diagrams.keep_only(list(self._edges.values()))
            self._edges.update(zip(list(self._edges), kept, strict=True))
