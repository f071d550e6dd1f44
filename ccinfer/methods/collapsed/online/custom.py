"""A user's own policy or proposal, translated between names and the graph's numbers."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from pgmpy.factors.discrete import DiscreteFactor

from ccinfer.methods.collapsed.online.policies import Policy
from ccinfer.methods.collapsed.online.situation import Situation
from ccinfer.model.conversion import align
from ccinfer.model.network import Network
from ccinfer.model.question import Problem
from ccinfer.model.states import find_state
from ccinfer.support.arrays import Floats


@dataclass(frozen=True)
class Link:
    """Stands for a hidden variable inside a gate."""

    number: int


class PartialSample:
    """What a user's policy is shown.

    Attributes
    ----------
    candidates : list
        The variables in the circuit that has grown too large. The policy returns one of them.
    frontier : list
        The candidates that also have factors still to be compiled.
    assignment : dict
        The state of each variable that this sample has fixed so far.
    """

    def __init__(self, problem: Problem, situation: Situation) -> None:
        self._problem = problem
        self._situation = situation
        network = problem.network
        images = problem.simplified.images
        self.candidates = list(map(self._name, situation.candidates))
        self.frontier = list(map(self._name, sorted(situation.frontier)))
        self.assignment = {
            network.names[variable]: network.states[variable][images[variable].states[state]]
            for variable, state in situation.assignment.items()
            if variable in network.visible
        }

    def marginal(self, name: Hashable) -> Floats:
        """Return a candidate's distribution in the circuit compiled so far.

        Parameters
        ----------
        name : hashable
            One of `candidates`.

        Returns
        -------
        numpy.ndarray
            A probability for each of the variable's states, in the model's order.
        """
        variable = name.number if isinstance(name, Link) else self._problem.network.number(name)
        return self._problem.simplified.restore([variable], self._situation.marginals[variable])

    def _name(self, variable: int) -> Hashable:
        network = self._problem.network
        return network.names[variable] if variable in network.visible else Link(variable)


def named_policy(problem: Problem, choose: Callable[[PartialSample], Hashable]) -> Policy:
    """Wrap a user's policy, which sees and returns names, as one that works on numbers."""

    def policy(situation: Situation) -> int:
        sample = PartialSample(problem, situation)
        name = choose(sample)
        if name not in sample.candidates:
            raise ValueError(f"The policy chose {name!r}, which is not one of {sample.candidates}.")
        return situation.candidates[sample.candidates.index(name)]

    return policy


def read_marginals(network: Network, marginals: Mapping[Hashable, Any]) -> dict[int, Floats]:
    """Check marginals that are given as factors, arrays or dicts."""
    checked = {}
    for name, marginal in marginals.items():
        variable = network.number(name)
        states = network.states[variable]
        if isinstance(marginal, DiscreteFactor):
            values = align(network, marginal, "The proposal")[1]
        elif isinstance(marginal, Mapping):
            values = np.zeros(len(states))
            for state, probability in marginal.items():
                values[find_state(name, states, state)] = probability
        else:
            values = np.asarray(marginal, dtype=np.float64)
        if values.shape != (len(states),) or not (values.min() >= 0 and 0 < values.sum() < np.inf):
            raise ValueError(
                f"The proposal for {name!r} must be {len(states)} probabilities, not {marginal!r}."
            )
        checked[variable] = values
    return checked


def fixed_marginals(problem: Problem, marginals: Mapping[Hashable, Any]) -> dict[int, Floats]:
    """Restrict a user's marginals to the variables and states that simplification has left."""
    checked = read_marginals(problem.network, marginals)
    return {
        image.variable: checked[original][image.states] / checked[original].sum()
        for original, image in problem.simplified.images.items()
        if original in checked and image.variable is not None
    }
