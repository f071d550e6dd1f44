"""ProbLog programs, grounded by the `problog` package and turned into a network of gates."""

import math
import sys
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ccinfer.formats.text import decode, read_bytes
from ccinfer.model.record import ModelRecord, Table
from ccinfer.support.arrays import Floats

Literal = tuple[int, Floats]
"""A variable, and for each of its states whether the literal holds."""


def read_problog(path: Path) -> Any:
    """Return a model with a Boolean variable for each query, listed in `model.graph["queries"]`.

    The program's evidence is part of the model, which is then a Markov network.
    """
    try:
        from problog.errors import ProbLogError  # noqa: PLC0415 (an optional dependency)
        from problog.formula import LogicDAG  # noqa: PLC0415
        from problog.program import PrologString  # noqa: PLC0415
    except ImportError as error:
        raise ImportError("Reading ProbLog needs: pip install 'ccinfer[problog]'") from error
    program = PrologString(decode(read_bytes(path), path), source_root=str(path.parent))
    try:
        return _Gates(LogicDAG.create_from(program)).model()
    except (ProbLogError, ValueError, RecursionError) as error:
        raise ValueError(f"{path}: {error}") from error


class _Gates:
    """Each fact and each annotated disjunction is a root, and everything else has two inputs."""

    def __init__(self, formula: Any) -> None:
        self._formula = formula
        self._names: list[Hashable] = []
        self._states: list[Sequence[Hashable]] = []
        self._tables: list[Table] = []
        self._literals: dict[int, Literal] = {}
        self._add_choices()
        for key, node, kind in formula:
            if kind != "atom":
                self._literals[key] = self._add_chain(kind, list(map(self._literal, node.children)))

    def model(self) -> Any:
        queries = {str(name): key for name, key in self._formula.queries()}
        if not queries:
            raise ValueError("the program has no query, so nothing was grounded.")
        for name, key in queries.items():
            variable, holds = self._literal(key)
            self._add(np.array([1 - holds, holds]), [variable], name)
        observed = [(self._literal(key), value) for _, key, value in self._formula.evidence_all()]
        likelihoods = [
            ([v], holds if value > 0 else 1 - holds) for (v, holds), value in observed if value
        ]
        kind = "DiscreteMarkovNetwork" if likelihoods else "DiscreteBayesianNetwork"
        model = ModelRecord(kind, self._names, self._states, [*self._tables, *likelihoods]).build()
        model.graph["queries"] = list(queries)
        return model

    def _add_choices(self) -> None:
        groups: dict[Hashable, dict[int, float]] = {}
        for key, node, kind in self._formula:
            if kind == "atom" and not node.is_extra:
                groups.setdefault(node.group or key, {})[key] = _probability(node)
        for chances in groups.values():
            if (rest := 1 - math.fsum(chances.values())) < -1e-9:
                raise ValueError(
                    f"the probabilities {list(chances.values())} add up to more than 1."
                )
            # 0.7, 0.2 and 0.1 leave nothing over, though their nearest floats do.
            rest = rest if rest > (len(chances) - 1) * sys.float_info.epsilon else 0.0
            variable = self._add(np.array([rest, *chances.values()]), [])
            for key, holds in zip(chances, np.eye(len(chances) + 1)[1:], strict=True):
                self._literals[key] = variable, holds

    def _add_chain(self, kind: str, inputs: Sequence[Literal]) -> Literal:
        gate = np.minimum if kind == "conj" else np.maximum
        variable, holds = inputs[0]
        for other, other_holds in inputs[1:]:
            if other == variable:
                holds = gate(holds, other_holds)
            else:
                output = gate.outer(holds, other_holds)
                variable = self._add(np.array([1 - output, output]), [variable, other])
                holds = np.array([0.0, 1.0])
        return variable, holds

    def _literal(self, key: int | None) -> Literal:
        """ProbLog writes None for false, 0 for true, and a negative key for a negation."""
        if not key:
            return self._add(np.ones(1), []), np.array([float(key == 0)])
        variable, holds = self._literals[abs(key)]
        return variable, holds if key > 0 else 1 - holds

    def _add(self, cpd: Floats, parents: Sequence[int], query: str | None = None) -> int:
        variable = len(self._names)
        self._names.append(query or f"#{variable}")
        self._states.append([False, True] if query else range(len(cpd)))
        self._tables.append(([variable, *parents], cpd))
        return variable


def _probability(node: Any) -> float:
    try:
        probability = float(node.probability)
    except Exception as error:  # problog raises its own kinds for a term that is no number
        raise ValueError(f"the probability {node.probability} is not a number.") from error
    if not 0 <= probability <= 1:
        raise ValueError(f"the probability {probability} does not lie between 0 and 1.")
    return probability
