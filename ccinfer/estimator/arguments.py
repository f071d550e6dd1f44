"""The types of the estimator's arguments, and the checks that need no model."""

import os
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple, TypeAlias, TypeVar, cast

import numpy as np
from pgmpy.factors.discrete import DiscreteFactor
from pgmpy.models import (
    DiscreteBayesianNetwork,
    DiscreteMarkovNetwork,
    DynamicBayesianNetwork,
    FactorGraph,
    JunctionTree,
)

from ccinfer.errors import warn

Model: TypeAlias = (
    DiscreteBayesianNetwork
    | DynamicBayesianNetwork
    | DiscreteMarkovNetwork
    | FactorGraph
    | JunctionTree
)
Observations = Mapping[Any, Any]
"""For some variables, a state, or a list or set of states."""
Likelihoods = Sequence[DiscreteFactor]
"""Virtual evidence: factors over one variable each."""
EliminationOrder = str | Iterable[Hashable] | None
Seed = int | np.random.Generator | np.random.RandomState | None
FilePath = str | os.PathLike[str]

_Argument = TypeVar("_Argument")


class EvidenceArguments(NamedTuple):
    """What a call conditions on, as the user gave it."""

    evidence: Observations | None
    virtual_evidence: Likelihoods | None
    do: Observations | None


def reusable(argument: _Argument) -> _Argument:
    """Turn an iterator into a list, so that it can be read twice. Leave anything else as it is."""
    if isinstance(argument, Iterator):
        return cast(_Argument, list(argument))
    return argument


def warn_if_evidence(y: object) -> None:
    """Catch ``fit(model, evidence)``, where scikit-learn's signature has `y` second."""
    if isinstance(y, Mapping):
        warn("The second argument, y, is ignored. Pass evidence as evidence=...", UserWarning)


def check_level(level: object) -> None:
    if not isinstance(level, Real) or not 0 < cast(float, level) < 1:
        raise ValueError(f"level must lie between 0 and 1, not {level!r}.")
