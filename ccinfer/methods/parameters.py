"""Check the estimator's parameters, and put them into the form that the engine uses."""

import math
from collections.abc import Collection, Mapping
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np

from ccinfer.backends.base import CircuitBackend
from ccinfer.backends.enumeration import EnumerationBackend
from ccinfer.backends.sdd import SddBackend
from ccinfer.backends.table import TableBackend
from ccinfer.engine.settings import Settings, is_positive
from ccinfer.methods.choice import METHODS
from ccinfer.methods.collapsed.online.policies import POLICIES
from ccinfer.support.budget import parse_memory

RandomState: TypeAlias = int | np.random.Generator | np.random.RandomState | None

PARAMETERS = (
    "backend",
    "size_limit",
    "policy",
    "order",
    "proposal",
    "presolve",
    "n_samples",
    "time_limit",
    "tol",
    "memory_limit",
    "n_jobs",
    "random_state",
    "verbose",
    "method",
    "numbers",
)
BACKENDS: dict[str, type[CircuitBackend]] = {
    "sdd": SddBackend,
    "table": TableBackend,
    "enumeration": EnumerationBackend,
}
CHOICES: dict[str, Collection[str]] = {
    "method": METHODS,
    "backend": BACKENDS,
    "policy": ["auto", *POLICIES],
    "order": ["auto", "elimination", "bfs", "reverse_bfs"],
    "proposal": ["auto", "lookahead", "circuit", "uniform"],
    "numbers": ["auto", "values"],
}
_GENERATORS = (np.random.Generator, np.random.RandomState)
_PAPERS_ORDER = {
    "frontier_distance": "reverse_bfs",
    "farthest": "reverse_bfs",
    "min_entropy": "reverse_bfs",
    "rb_variance": "bfs",
}
"""What order='auto' means for each of these policies, as in the paper."""


def read_settings(parameters: Mapping[str, Any]) -> Settings:
    """Resolve each 'auto', and raise ValueError for the first parameter that is not valid."""
    backend = parameters["backend"]
    policy = parameters["policy"]
    order = parameters["order"]
    proposal = parameters["proposal"]
    presolve = parameters["presolve"]
    if not isinstance(backend, CircuitBackend):
        _check_choice("backend", backend, " or a CircuitBackend instance")
        backend = BACKENDS[backend]()
    if not callable(policy):
        _check_choice("policy", policy, " or a callable")
        policy = "cutset" if policy == "auto" else policy
    _check_choice("order", order)
    if order == "auto":
        order = "elimination" if callable(policy) else _PAPERS_ORDER.get(policy, "elimination")
    if not isinstance(proposal, Mapping):
        _check_choice("proposal", proposal, " or a dict of marginals")
        if proposal == "auto":
            proposal = "lookahead" if policy == "cutset" else "circuit"
    if presolve not in (True, False):
        raise ValueError(f"presolve must be True or False, not {presolve!r}.")
    verbose = parameters["verbose"]
    if not isinstance(verbose, Integral):
        raise ValueError(f"verbose must be an integer, not {verbose!r}.")
    _check_random_state(parameters["random_state"])
    size_limit = _size_limit(parameters["size_limit"], backend)
    memory = parse_memory(parameters["memory_limit"])
    method = _method(parameters, size_limit)
    numbers = parameters["numbers"]
    _check_choice("numbers", numbers)
    return Settings(
        backend, size_limit, policy, order, proposal, bool(presolve), memory, method, numbers
    )


def make_rng(random_state: RandomState) -> np.random.Generator:
    """Return a generator of our own, so that an estimate never shares one with the user."""
    _check_random_state(random_state)
    if isinstance(random_state, _GENERATORS):
        random_state = int.from_bytes(random_state.bytes(16))
    return np.random.default_rng(None if random_state is None else int(random_state))


def _method(parameters: Mapping[str, Any], size_limit: float | None) -> str:
    """Return the method. Setting any option of collapsed compilation turns 'auto' into that."""
    method = parameters["method"]
    _check_choice("method", method)
    named = [name for name in ("policy", "order", "proposal") if not _is_auto(parameters[name])]
    if method == "auto":
        return "collapsed" if named or size_limit is not None else "auto"
    if named and method != "collapsed":
        raise ValueError(
            f"{named[0]} is for method='collapsed'. Leave it on 'auto' with method={method!r}."
        )
    return str(method)


def _is_auto(value: object) -> bool:
    return isinstance(value, str) and value == "auto"


def _check_random_state(random_state: object) -> None:
    if random_state is None or isinstance(random_state, _GENERATORS):
        return
    if not isinstance(random_state, Integral) or int(random_state) < 0:
        raise ValueError(
            "random_state must be None, an integer that is not negative, or a numpy generator, "
            f"not {random_state!r}."
        )


def _check_choice(name: str, value: object, other: str = "") -> None:
    if not isinstance(value, str) or value not in CHOICES[name]:
        raise ValueError(
            f"{name} must be one of {', '.join(map(repr, CHOICES[name]))}{other}, not {value!r}."
        )


def _size_limit(value: Any, backend: CircuitBackend) -> float | None:
    """Return the limit, which is infinite if the user gave None, and None if it is left to us."""
    if _is_auto(value):
        # The reference backend never turns to sampling unless it is told to.
        return math.inf if isinstance(backend, EnumerationBackend) else None
    if value is None:
        return math.inf
    if not is_positive(value, Real):
        raise ValueError(f"size_limit must be 'auto', None or a positive number, not {value!r}.")
    return float(value)
