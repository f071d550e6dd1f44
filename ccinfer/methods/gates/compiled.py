"""Answer exactly, by compiling the gates to binary decision diagrams over their basic events."""

from functools import cached_property, partial

from ccinfer.backends.sdd import diagrams
from ccinfer.backends.sdd.diagrams import Diagram, DiagramCompiler
from ccinfer.compiled.request import Lower
from ccinfer.engine.schedule import Role
from ccinfer.engine.shared_state import Outlook
from ccinfer.methods.compiling.solver import Compiling
from ccinfer.methods.gates.extraction import gates_of, is_a_circuit, seconds_to_find
from ccinfer.support import costs
from ccinfer.support.budget import Budget
from ccinfer.support.steps import Job

# Shares of the time, after which it asks for fewer turns: a diagram mostly stays small or explodes.
_SHARE_IF_CONSTRAINED = 0.04
_SHARE_FOR_A_CIRCUIT = 0.3


class GateDiagrams(Compiling):
    """Runs a `DiagramCompiler` in turns."""

    method = "counting"
    kind = "gate diagrams"
    unpicklable = (*Compiling.unpicklable, "_under_way", "resident_bytes")

    _under_way: tuple[DiagramCompiler, Job[dict[int, Diagram]]] | None = None

    def role(self, outlook: Outlook) -> Role | None:
        if self.should_stand_down(outlook):
            return None
        if self.next_step > outlook.seconds / 4:
            return None
        if not self._is_a_circuit:
            role = Role.UNLIKELY if self.has_had(_SHARE_IF_CONSTRAINED, outlook) else Role.POSSIBLE
            return role if outlook.allows_many_samples else None
        if self.seconds + self.next_step < min(costs.NEARLY_FREE, outlook.seconds / 4):
            return Role.FREE
        return Role.LIKELY if self.has_had(_SHARE_FOR_A_CIRCUIT, outlook) else Role.PREPARATION

    @property
    def next_step(self) -> float:
        return 0.0 if self.shared_state.gates else self._seconds_to_find

    def compile(self, budget: Budget) -> Lower | None:
        self.seconds += self.next_step
        gates = gates_of(self.problem, self.shared_state)
        if self._under_way is None:
            compilation = DiagramCompiler(gates, budget.memory / 2)
            self._under_way = compilation, Job(compilation.run())
        compilation, job = self._under_way
        # An exception would end the job, which must then not be resumed.
        self._under_way, self.resident_bytes = None, 0.0
        before = compilation.seconds
        is_late = False
        try:
            while not (job.is_done or is_late):
                job.step()
                is_late = compilation.seconds - before > budget.seconds or budget.is_late()
        finally:
            self.seconds += compilation.seconds - before + costs.SECONDS_PER_CALL
        if job.is_done:
            return partial(diagrams.lower, gates, job.result)
        self._under_way, self.resident_bytes = (compilation, job), compilation.resident_bytes
        return None

    @cached_property
    def _seconds_to_find(self) -> float:
        return seconds_to_find(self.problem)

    @cached_property
    def _is_a_circuit(self) -> bool:
        return is_a_circuit(self.problem)
