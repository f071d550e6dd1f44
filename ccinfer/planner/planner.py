"""What is kept of one network from question to question, and how each question is posed."""

import math
import threading
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from ccinfer.compiled.base import Compiled
from ccinfer.compiled.request import Lower, Request
from ccinfer.engine.estimate import Tally
from ccinfer.engine.loop import refine
from ccinfer.engine.part import Part
from ccinfer.engine.settings import Limits, Settings
from ccinfer.engine.solver import Solved
from ccinfer.engine.work import Work
from ccinfer.methods.compiling.solver import Recalled
from ccinfer.methods.elimination.solver import NAME as BY_TABLES
from ccinfer.model.dynamic import slice_count
from ccinfer.model.network import Network
from ccinfer.model.question import Problem, Question, pose
from ccinfer.planner.compilation import Compilation
from ccinfer.planner.repeated import JunctionCache
from ccinfer.planner.shaping import pose_for_sums, split_into_parts
from ccinfer.planner.slices import pass_over_slices
from ccinfer.planner.small import solve_small
from ccinfer.structure.portfolio import is_plainly_within

# An unrolled network within both of these is small enough for a question about each slice.
_FEW_SLICES = 16
_CHEAP_CELLS = 2.0**22


class _Kept(NamedTuple):
    """What was planned for the last question that was answered exactly."""

    problem: Problem
    parts: Sequence[Part]
    lowers: Sequence[Lower | None]
    """For each part, the circuit that was compiled for it. Tables leave only their order."""


class Planner:
    """Poses questions about one network, and reuses the orders and circuits of earlier ones."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self._repeated = JunctionCache(network)
        self._kept: _Kept | None = None
        self._lock = threading.RLock()

    def look_up(self, question: Question, settings: Settings, seconds: float) -> Tally | None:
        """Answer from a junction tree, if there is one and that is quicker than a plan."""
        with self._lock:
            if self.network.template and not question.families:
                return pass_over_slices(self.network, question, settings, seconds)
            return self._repeated.look_up(question, settings, seconds)

    def filter(self, question: Question, settings: Settings, seconds: float) -> Tally | None:
        """Answer slice by slice, each posterior given only the evidence up to its own slice."""
        with self._lock:
            return pass_over_slices(self.network, question, settings, seconds, smooth=False)

    def expect(self, question: Question, times: int) -> None:
        """Note that `times` questions like this are coming, which may justify a junction tree."""
        evidence = question.evidence
        wanted = question.variables or ()
        size = len(self.network.relevant_graph(evidence.variables, wanted).cardinalities)
        for _ in range(times):
            self._repeated.note_sizes(size, len(wanted))

    def solve_small(self, question: Question, settings: Settings) -> Solved | None:
        """Answer by plain variable elimination, or return None if that is not cheap and safe."""
        solved = solve_small(self.network, question, settings)
        if solved and not question.maximize:
            self._repeated.note(solved.problem, solved.seconds)
        return solved

    def is_small_unrolled(self, settings: Settings) -> bool:
        """Tell whether a question for each slice would be answered exactly, and soon."""
        if settings.method == "chains" or slice_count(self.network) > _FEW_SLICES:
            return False
        is_unlimited = settings.size_limit in (None, math.inf)
        return is_unlimited and is_plainly_within(self.network.graph, _CHEAP_CELLS)

    def pose_sum(self, question: Question, settings: Settings) -> tuple[Problem, list[Part]]:
        """Return the problem for some posteriors or draws, and its independent parts."""
        in_full = replace(question, with_total=True)
        if question.draws:
            recalled = self._recall(in_full, settings)
            if recalled:
                return recalled
        if settings.method == "collapsed" or question.order is not None:
            problem = pose(self.network, in_full)
            parts = [Part(problem)]
        else:
            poser = pose_for_sums if settings.method == "auto" else pose
            whole = poser(self.network, in_full)
            problem, parts = split_into_parts(whole, settings, question.with_total)
        return problem, [self._with_known_order(part) for part in parts]

    def pose_maximum(self, question: Question, settings: Settings) -> Part:
        """Return the problem for some most probable states, as a single part."""
        recalled = self._recall(question, settings)
        if recalled:
            problem, parts = recalled
            if len(parts) == 1 and not problem.summed:
                return parts[0]
        return self._with_known_order(Part(pose(self.network, question)))

    def compile(
        self, request: Request, settings: Settings, limits: Limits, like: Part | None = None
    ) -> Compiled | None:
        """Let the compilers race, and return None if none ends within the limits.

        `like` is a part with the same graph. Any circuit that was recalled for it is reused.
        """
        work = Compilation(request, settings)
        for solver in like.solvers if like else ():
            if isinstance(solver, Recalled) and solver.lower:
                work.parts[0].admit(Recalled.of(request, settings, solver.lower))
        self._with_known_order(work.parts[0])
        return refine(work, limits).compiled

    def keep(self, work: Work) -> None:
        """Take what has been compiled for a question, in place of what was kept before."""
        problem = work.problem
        if not work.is_finished or problem.network is not self.network:
            return
        if not problem.question.maximize and work.leading_method == BY_TABLES:
            self._repeated.note(problem, work.seconds)
        leaders = [part.leader for part in work.parts]
        lowers = [solver.take_lower() if isinstance(solver, Solved) else None for solver in leaders]
        is_planned = any(lowers) or any(part.shared_state.tree for part in work.parts)
        if is_planned and problem.question.with_total:
            parts = [
                Part(part.problem, part.share, shared_state=part.shared_state)
                for part in work.parts
            ]
            self._kept = _Kept(problem, parts, lowers)

    def _kept_for(self, question: Question) -> _Kept | None:
        """Return what is kept, if it has the same evidence. If not, drop it to free its memory."""
        kept = self._kept
        if kept and kept.problem.question.evidence != question.evidence:
            kept = self._kept = None
        return kept

    def _recall(self, question: Question, settings: Settings) -> tuple[Problem, list[Part]] | None:
        """Pose the question on the graph of an earlier one, whose circuits then answer it."""
        kept = self._kept_for(question)
        if not (kept and any(kept.lowers) and settings.presolve and question.order is None):
            return None
        simplified = kept.problem.simplified
        if not simplified.images.keys() >= set(question.variables or ()):
            return None
        problem = Problem(self.network, question, simplified)
        pieces = problem.split([list(part.problem.graph.cardinalities) for part in kept.parts])
        parts = []
        for piece, earlier, lower in zip(pieces, kept.parts, kept.lowers, strict=True):
            part = self._with_known_order(Part(piece, earlier.share))
            if lower:
                part.admit(Recalled.of(piece, settings, lower))
            parts.append(part)
        return problem, parts

    def _with_known_order(self, part: Part) -> Part:
        """Give `part` an order for the same evidence or the whole network, to spare a search."""
        question = part.problem.question
        variables = part.problem.graph.cardinalities.keys()
        if question.order is None:
            kept = self._kept_for(question)
            trees = (earlier.shared_state.tree for earlier in kept.parts) if kept else ()
            orders = (tree.order for tree in trees if tree and tree.position.keys() >= variables)
            part.shared_state.known_order = next(orders, self._repeated.order)
        return part
