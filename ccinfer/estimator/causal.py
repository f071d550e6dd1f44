"""ccinfer as the engine of pgmpy's `CausalInference`.

That class turns an intervention into evidence, and sums over the states of an adjustment set.
Some of those terms have probability zero. pgmpy's own engines do not notice, and ours does.
"""

from collections.abc import Hashable, Iterable
from types import FrameType
from typing import Any

import networkx as nx
import numpy as np
from pgmpy.factors.discrete import DiscreteFactor
from pgmpy.inference import CausalInference, Inference

from ccinfer.errors import ImpossibleEvidenceError, warn
from ccinfer.estimator.arguments import Observations


def as_engine_for(
    frame: FrameType | None, infer: Inference
) -> "Inference | _Bypassing | _Adjusting":
    """Return `infer`, wrapped if the caller of `frame` is a `CausalInference` that intervenes.

    pgmpy tells an engine nothing of the intervention, so it is read from the caller's locals.
    """
    caller = frame.f_back.f_locals if frame and frame.f_back else {}
    if not isinstance(caller.get("self"), CausalInference) or not caller.get("do"):
        return infer
    do = dict(caller["do"])
    evidence = dict(caller.get("evidence") or {})
    adjusted = set(caller.get("adjustment_set") or ())
    affected = set(do).union(*(nx.descendants(infer.model, name) for name in do))
    drops_evidence = bool(evidence.keys() - adjusted)
    adjusts_for_an_effect = len(do) > 1 and bool(adjusted & affected)
    if adjusted and (drops_evidence or adjusts_for_an_effect):
        warn(
            "pgmpy's CausalInference leaves the evidence out of each adjusted term, and cannot "
            "adjust for what another intervention affects. ccinfer has answered "
            "query(variables, evidence, do=do) instead, so pgmpy's own engines may differ.",
            UserWarning,
        )
        return _Bypassing(infer, caller["variables"], evidence, do)
    return _Adjusting(infer, set(do), adjusted)


class _Bypassing:
    """Gives the final answer for every term, so that their weighted mean is that answer too."""

    def __init__(
        self,
        infer: Inference,
        variables: Iterable[Hashable],
        evidence: Observations,
        do: Observations,
    ) -> None:
        self._infer = infer
        self._variables = variables
        self._answer = infer.query(variables, evidence, do=do, show_progress=False)

    def query(
        self, variables: Iterable[Hashable], evidence: Observations | None = None, **options: Any
    ) -> DiscreteFactor:
        if variables is self._variables:
            return self._answer.copy()
        # Any other query is for the weights of the terms, which make no difference.
        weights = self._infer.query(variables, **options)
        weights.values = np.ones_like(weights.values)
        return weights


class _Adjusting:
    """Answers each term of the adjustment formula, even one whose evidence is impossible."""

    def __init__(
        self, infer: Inference, intervened: set[Hashable], adjusted: set[Hashable]
    ) -> None:
        self._infer = infer
        self._intervened = intervened
        self._adjusted = adjusted

    def query(
        self,
        variables: Iterable[Hashable],
        evidence: Observations | None = None,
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
