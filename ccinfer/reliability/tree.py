"""A network seen as a fault tree: basic events with two states, and functions of those."""

from collections.abc import Hashable

from ccinfer.estimator import CollapsedCompilationInference, Observations
from ccinfer.inspection.case import Case
from ccinfer.model.network import Network
from ccinfer.model.rules import Logical
from ccinfer.model.spelling import listed, spelt
from ccinfer.model.states import true_state

_FAILED = {"failed", "fail", "fails", "failure", "faulty", "fault", "broken", "down", "bad"}
_WORKING = {"ok", "working", "works", "work", "success", "operational", "up", "good"}


class FaultTree:
    """The basic events of a network, checked to be the only randomness that `top` depends on."""

    def __init__(
        self, infer: CollapsedCompilationInference, top: Hashable, do: Observations | None
    ) -> None:
        """Fitted evidence plays no part, but fitted interventions do."""
        self.case = Case(infer, [[top]], {}, None, do)
        whole = self.case.network
        interventions = self.case.evidence.interventions
        if not whole.is_bayesian:
            raise ValueError(f"This needs a Bayesian network of gates, not a {whole.record.kind}.")
        self.network = whole.intervened(interventions)
        self.top = whole.number(top)
        self.relevant = set(self.network.relevant_graph([], [self.top]).cardinalities)
        """The top event and its ancestors."""
        self.occurring = {self.top: occurring_state(whole, self.top)}
        """The state in which it occurs, for the top event and for each basic event."""
        self.events: list[int] = []
        """The basic events, including those that the top event does not depend on."""
        intervened = dict(interventions)
        for variable in whole.visible:
            if variable in intervened:
                continue
            is_root = len(whole.family(variable)) == 1
            if variable in self.relevant and not (is_root or _is_a_gate(whole, variable)):
                raise ValueError(
                    f"This needs a network of gates, but {spelt(whole.names[variable])} is not "
                    "decided by its parents. Write its noise as a basic event of its own."
                )
            if not is_root:
                continue
            if variable in self.relevant or _infer_occurring_state(whole, variable) is not None:
                self.occurring[variable] = occurring_state(whole, variable)
                self.events.append(variable)


def _is_a_gate(network: Network, variable: int) -> bool:
    if variable in network.record.gates:
        _, rule = network.record.gates[variable]
        return isinstance(rule, Logical)
    return network.cpd(variable).is_function(variable)


def occurring_state(network: Network, variable: int) -> int:
    """Return the state that means that the event occurs, or raise if that is unclear."""
    state = _infer_occurring_state(network, variable)
    if state is None:
        raise ValueError(
            f"An event needs two states, of which one plainly means that it occurs, such as False "
            f"and True. Those of {spelt(network.names[variable])} are "
            f"{listed(network.states[variable])}."
        )
    return state


def _infer_occurring_state(network: Network, variable: int) -> int | None:
    """Return the state that means that the event occurs, or None if that is unclear.

    Go by the states' names, and else by what the gates that it feeds count as on.
    """
    states = network.states[variable]
    gates = network.record.gates
    if len(states) != 2:
        return None
    state = 1 if variable in gates else true_state(states)
    if state is not None:
        return state
    words = [str(state).lower() for state in states]
    candidates = {k for k in (0, 1) if words[k] in _FAILED or words[1 - k] in _WORKING}
    if not candidates:
        for parents, rule in gates.values():
            if variable in parents and rule.on:
                candidates.add(int(rule.on[parents.index(variable)].argmax()))
    return candidates.pop() if len(candidates) == 1 else None
