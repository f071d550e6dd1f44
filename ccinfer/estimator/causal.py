"""ccinfer as the engine of pgmpy's `CausalInference`.

That class turns an intervention into evidence, and sums over the states of an adjustment set.
Some of those terms have probability zero. pgmpy's own engines do not notice, and ours does.
"""

from collections.abc import Hashable, Iterable, Mapping
from types import FrameType
from typing import Any

import networkx as nx
import numpy as np
from pgmpy.factors.discrete import DiscreteFactor
from pgmpy.inference import CausalInference

from ccinfer.errors import ImpossibleEvidenceError, warn


def as_engine_for(frame: FrameType | None, infer: Any) -> Any:
    """pgmpy tells an engine nothing of the intervention, so it is read from the calling frame."""
    caller = frame.f_back.f_locals if frame and frame.f_back else {}
    if not isinstance(caller.get("self"), CausalInference) or not caller.get("do"):
        return infer
    do = dict(caller["do"])
    evidence = dict(caller.get("evidence") or {})
    adjusted = set(caller.get("adjustment_set") or ())
    affected = set(do).union(*(nx.descendants(infer.model, name) for name in do))
    if adjusted and (evidence.keys() - adjusted or (len(do) > 1 and adjusted & affected)):
        warn(
            "pgmpy's CausalInference leaves the evidence out of each adjusted term, and cannot "
            "adjust for what another intervention affects. ccinfer has answered "
            "query(variables, evidence, do=do) instead, so pgmpy's own engines may differ.",
            UserWarning,
        )
        return _Bypassing(infer, caller["variables"], evidence, do)
    return _Adjusting(infer, set(do), adjusted)


class _Bypassing:
    """Gives the right answer for every term, so that their weighted mean is right too."""

    def __init__(self, infer: Any, variables: Any, evidence: Any, do: Any) -> None:
        self._infer = infer
        self._variables = variables
        self._answer = infer.query(variables, evidence, do=do, show_progress=False)

    def query(self, variables: Any, evidence: Any = None, **options: Any) -> DiscreteFactor:
        if variables is self._variables:
            return self._answer.copy()
        weights = self._infer.query(variables, **options)
        weights.values = np.ones_like(weights.values)
        return weights


class _Adjusting:
    def __init__(self, infer: Any, intervened: set[Hashable], adjusted: set[Hashable]) -> None:
        self._infer = infer
        self._intervened = intervened
        self._adjusted = adjusted

    def query(
        self,
        variables: Iterable[Hashable],
        evidence: Mapping[Hashable, Any] | None = None,
        **options: Any,
    ) -> DiscreteFactor:
        given = dict(evidence or {})
        try:
            return self._infer.query(variables, given, **options)
        except ImpossibleEvidenceError:
            if not self._intervened <= given.keys():
                raise
        # Setting a variable is defined even where observing it is impossible.
        do = {name: given.pop(name) for name in self._intervened}
        try:
            return self._infer.query(variables, given, do=do, **options)
        except ImpossibleEvidenceError:
            if not self._adjusted:
                raise
        term = self._infer.query(variables, **options)  # pgmpy multiplies this one by zero
        term.values = np.full_like(term.values, 1 / term.values.size)
        return term
