"""Pay once and ask many times: what is kept of a network from one exact question to the next.

Each question that is solved afresh adds to a credit, which buys an order for the whole network,
and then its junction tree. So those cost a bounded multiple of what the questions already did.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property

import numba
import numpy as np

from ccinfer.engine.estimate import Tally
from ccinfer.engine.settings import Settings
from ccinfer.errors import ImpossibleEvidenceError, TooLargeError
from ccinfer.jit import is_loaded, is_ready
from ccinfer.model.network import Network
from ccinfer.model.question import Evidence, Problem, Question
from ccinfer.structure.elimination import EliminationTree
from ccinfer.structure.portfolio import find_tree
from ccinfer.support import costs
from ccinfer.support.arrays import Floats, normalized
from ccinfer.support.budget import Budget
from ccinfer.support.interrupts import unwrapping_interrupts
from ccinfer.tables.ancestors import Ancestors
from ccinfer.tables.junction import Junction, kernels
from ccinfer.tables.junction.evidence import encode, one_hot

# The credit, in seconds: what the first question adds, and each second of solving afresh.
_FIRST_CREDIT = 0.05
_CREDIT_PER_SECOND = 12.0
_SHARE_OF_A_CALL = 0.3  # the most of its time that a call spends for later ones
_SHARE_FOR_AN_ORDER = 0.2  # of the credit
# Limits on the memory of what is kept.
_SHARE_OF_MEMORY = 0.25
_MOST_BYTES = 2**29
_QUICK_ORDERS = 3  # the least search for an order is priced as this many
_QUESTIONS_TO_LOAD = 6  # after this many, even small questions wait for numba to load
_SECONDS_NOT_SMALL = 0.25  # for the average question; such a caller is used to waiting
_CALLS_FOR_ANCESTORS = 8  # what `Ancestors` costs at least, in calls of a kernel
_EXPECTED_QUESTIONS = 100  # that an order is chosen for
# The memory of `Ancestors`.
_BYTES_PER_ENTRY = 24
_BYTES_FOR_MESSAGES = 2**20
_LONGEST_SECONDS = 0.5  # for one propagation, which Ctrl-C has to wait for
_MOST_PASSES = 2**60  # so that their number fits a float


class JunctionCache:
    """Answers from a junction tree, or from `Ancestors`, once past questions have paid for it.

    `Ancestors` prunes a Bayesian network to what one marginal depends on, and eliminates that.
    """

    def __init__(self, network: Network) -> None:
        self.network = network
        self._credit = 0.0
        self._usual_seconds: dict[bool, tuple[float, int]] = {}
        """The sum and count of what it took afresh, for one marginal (True) and for several."""
        self._tree: EliminationTree | None = None
        self._junction: Junction | None = None
        self._ancestors: Ancestors | None = None
        self._is_too_large = False

    def note(self, problem: Problem, seconds: float) -> None:
        """Take note of a question that was solved afresh, with this much arithmetic."""
        self.note_sizes(len(problem.graph.cardinalities), len(problem.outputs.positions), seconds)

    def note_sizes(self, variables: int, marginals: int, seconds: float = 0.0) -> None:
        """Add to the credit what a question of this size costs afresh, overhead included."""
        is_single = marginals <= 1
        overhead = costs.SECONDS_TO_ELIMINATE_A_VARIABLE * (8 + variables)
        seconds += overhead * (1 if is_single else 2)
        total, count = self._usual_seconds.get(is_single, (0.0, 0))
        self._usual_seconds[is_single] = total + seconds, count + 1
        self._credit = (self._credit or _FIRST_CREDIT) + _CREDIT_PER_SECOND * seconds

    @unwrapping_interrupts()
    def look_up(self, question: Question, settings: Settings, seconds: float) -> Tally | None:
        """Answer from what is kept, if that is quicker, with the marginals and then the joint."""
        if not settings.presolve or question.order is not None or question.families:
            return None
        has_interventions = bool(question.evidence.interventions)
        if not (self._junction or self._is_too_large) and self._is_worth_a_kernel():
            most_seconds = _SHARE_OF_A_CALL * seconds
            self._invest(most_seconds, settings.memory, with_junction=not has_interventions)
        if not (self._junction or self._ancestors):
            return None
        sizes = self.network.graph.cardinalities
        asked = self.network.visible if question.variables is None else question.variables
        wanted = [variable for variable in asked if sizes[variable] > 1]
        tally = self._from_ancestors(question.evidence, wanted)
        return tally or self._from_junction(question, wanted)

    @property
    def order(self) -> Sequence[int]:
        """An elimination order for the whole network, if one has been paid for."""
        return self._tree.order if self._tree else ()

    def _is_worth_a_kernel(self) -> bool:
        """Tell whether the questions so far justify numba's kernels.

        A few small questions should not wait for numba to load, nor any for it to compile.
        """
        asked = sum(count for _, count in self._usual_seconds.values())
        is_little_work = self._credit < _CREDIT_PER_SECOND * costs.SECONDS_TO_LOAD_A_KERNEL / 4
        is_early = (
            asked < _QUESTIONS_TO_LOAD and is_little_work and not is_loaded(kernels.propagate)
        )
        if not asked or is_early or numba.config.DISABLE_JIT:
            return False
        are_questions_slow = (
            self._credit > _CREDIT_PER_SECOND * _SECONDS_NOT_SMALL * asked + _FIRST_CREDIT
        )
        if are_questions_slow:
            return True
        return is_ready(kernels.mark) and is_ready(kernels.propagate) and Ancestors.is_ready()

    def _invest(self, most_seconds: float, memory: float, *, with_junction: bool) -> None:
        """Build what the credit pays for: `Ancestors`, an order, and then the junction tree."""
        graph = self.network.graph
        seconds = min(self._credit, most_seconds)
        if self._ancestors is None and self.network.is_bayesian:
            entries = sum(factor.log_values.size for factor in graph.factors)
            is_cheap = costs.SECONDS_TO_LAY_OUT_A_FACTOR * len(graph.factors) <= seconds
            fits = _BYTES_PER_ENTRY * entries + _BYTES_FOR_MESSAGES < _SHARE_OF_MEMORY * memory
            if is_cheap and fits:
                self._ancestors = Ancestors(self.network)
        ordering = _QUICK_ORDERS * costs.SECONDS_TO_ORDER_A_VARIABLE * len(graph.cardinalities)
        per_cell = (
            costs.SECONDS_TO_JOIN_A_CELL + _EXPECTED_QUESTIONS * costs.SECONDS_PER_JUNCTION_ENTRY
        )
        if self._tree is None and ordering <= seconds:
            searching = min(ordering + _SHARE_FOR_AN_ORDER * self._credit, most_seconds)
            self._tree = find_tree(graph, per_cell, searching)
        if with_junction and self._tree and Junction.seconds_to_build(self._tree) <= seconds:
            budget = Budget(min(_SHARE_OF_MEMORY * memory, _MOST_BYTES))
            with suppress(TooLargeError, ImpossibleEvidenceError):
                scopes = [(variable,) for variable in graph.cardinalities]
                self._junction = Junction(graph, self._tree, scopes, budget)
            self._is_too_large = self._junction is None

    def _from_ancestors(self, evidence: Evidence, wanted: list[int]) -> Tally | None:
        """Return a single marginal by pruning, if that is quicker than the other ways."""
        if self._ancestors is None or len(wanted) != 1 or evidence.likelihoods:
            return None
        junction = None if evidence.interventions else self._junction
        seconds = min(self._seconds_afresh(1), junction.most_seconds / 4 if junction else 1.0)
        if seconds < _CALLS_FOR_ANCESTORS * costs.SECONDS_PER_CALL:
            return None
        states = np.full(self.network.size, -1)  # which is unobserved
        is_intervened = np.zeros(self.network.size, dtype=bool)
        for variable, state in evidence.interventions:
            states[variable] = state
            is_intervened[variable] = True
        for variable, state in evidence.states:
            if is_intervened[variable]:  # the two may disagree
                return None
            states[variable] = state
        most_steps = seconds / costs.SECONDS_PER_JUNCTION_ENTRY
        answer = self._ancestors.marginal(states, is_intervened, wanted[0], most_steps)
        return Tally(*answer) if answer else None

    def _seconds_afresh(self, marginals: int) -> float:
        """Return the average cost of solving afresh for this many marginals, up to a cap."""
        total, asked = self._usual_seconds.get(marginals <= 1, (_LONGEST_SECONDS, 1))
        return min(total / asked, _LONGEST_SECONDS)

    def _from_junction(self, question: Question, variables: list[int]) -> Tally | None:
        """Return the posteriors by propagation, if that is quicker than solving afresh."""
        junction = self._junction
        if junction is None or question.evidence.interventions:
            return None
        count = self.network.size
        given, logs, log_scale = encode(question.evidence, count, self._one_hot)
        wanted = np.zeros(count, dtype=bool)
        wanted[variables] = True
        # A joint takes one more pass for each state of all its variables but the last.
        is_joint = question.joint and len(variables) > 1
        fixed = variables[:-1] if is_joint else []
        passes = 1 + self.network.graph.cells(fixed) if is_joint else 1
        per_pass = self._seconds_afresh(len(variables)) / min(passes, _MOST_PASSES)
        allowed = per_pass - costs.SECONDS_PER_CALL
        if junction.most_seconds > allowed and junction.seconds(given, wanted) > allowed:
            return None
        if any(given[variable] >= 0 for variable in fixed):  # fixing it would replace its evidence
            return None
        log_total, cells = junction.propagate(given, logs, wanted)
        offsets = junction.offsets
        marginals = [cells[offsets[v] : offsets[v + 1]] for v in variables]
        posteriors = np.concatenate([np.empty(0), *marginals])
        if is_joint and log_total > -math.inf:
            log_joint = np.full(self.network.graph.shape(variables), -np.inf)
            last = variables[-1]
            wanted[fixed] = False
            for states in np.ndindex(log_joint.shape[:-1]):
                # `_one_hot` has its one in the middle, so each state's likelihoods start before it.
                given[fixed] = len(self._one_hot) // 2 - np.array(states)
                log_mass, cells = junction.propagate(given, logs, wanted, as_logs=True)
                if log_mass > -math.inf:
                    log_joint[states] = log_mass + cells[offsets[last] : offsets[last + 1]]
            posteriors = np.concatenate([posteriors, normalized(log_joint).ravel()])
        return Tally(log_total + log_scale, posteriors)

    @cached_property
    def _one_hot(self) -> Floats:
        return one_hot(max(self.network.graph.cardinalities.values()))
