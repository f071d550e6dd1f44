"""ProbLog programs, grounded by the `problog` package and turned into a network of gates."""

import itertools
import math
import sys
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from pgmpy.models import DiscreteBayesianNetwork, DiscreteMarkovNetwork

from ccinfer.formats.text import decode, read_bytes
from ccinfer.model.implicit import BOOLEAN
from ccinfer.model.record import ModelRecord, Table
from ccinfer.model.rounding import as_probability
from ccinfer.support.arrays import Floats

Literal = tuple[int, Floats]
"""A variable, and for each of its states whether the literal holds."""

_NO_HEAD = "none"  # the state of an annotated disjunction in which no head is chosen
_ROUNDING = 1e-9  # by which the probabilities of its heads may sum to more than 1


def read_problog(path: Path) -> DiscreteBayesianNetwork | DiscreteMarkovNetwork:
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
        # Or else a fact would take the name of a rule that only repeats it.
        formula = LogicDAG.create_from(program, label_all=True, avoid_name_clash=True)
        return _NetworkBuilder(formula).model()
    except (ProbLogError, ValueError, RecursionError) as error:
        raise ValueError(f"{path}: {error}") from error


class _NetworkBuilder:
    """Builds the network for a ground program, whose nodes ProbLog identifies by integer keys.

    Each fact and each annotated disjunction is a root, and everything else has two inputs.
    Variables are named after the program's terms. One that has none is named `#` and its number.
    """

    def __init__(self, formula: Any) -> None:
        self._formula = formula
        self._queries = {str(name): key for name, key in formula.queries()}
        self._key_by_term = {str(node.name): key for key, node, _ in formula} | self._queries
        """Of several nodes with one term, the last is kept, since it combines the others."""
        self._names: dict[str, int] = {}
        self._states: list[Sequence[Hashable]] = []
        self._tables: list[Table] = []
        self._literals: dict[int, Literal] = {}
        self._add_choices()
        for key, node, kind in formula:
            if kind != "atom":
                inputs = list(map(self._literal, node.children))
                self._literals[key] = self._add_chain(kind, inputs, self._name_for(key, node.name))

    def model(self) -> DiscreteBayesianNetwork | DiscreteMarkovNetwork:
        if not self._queries:
            raise ValueError("the program has no query, so nothing was grounded.")
        for name, key in self._queries.items():
            if name not in self._names:
                variable, holds = self._literal(key)
                self._add(np.array([1 - holds, holds]), [variable], name)
        likelihoods: list[Table] = []
        for _, key, sign in self._formula.evidence_all():
            variable, holds = self._literal(key)
            if sign:  # positive for true, negative for false, and zero for no observation
                likelihoods.append(([variable], holds if sign > 0 else 1 - holds))
        kind = "DiscreteMarkovNetwork" if likelihoods else "DiscreteBayesianNetwork"
        tables = [*self._tables, *likelihoods]
        model = ModelRecord(kind, list(self._names), self._states, tables).build()
        model.graph["queries"] = list(self._queries)
        return model

    def _add_choices(self) -> None:
        """Add a root for each probabilistic fact and each annotated disjunction."""
        groups: dict[Hashable, dict[int, Any]] = {}
        for key, node, kind in self._formula:
            if kind == "atom" and not node.is_extra:
                groups.setdefault(node.group or key, {})[key] = node
        for atoms in groups.values():
            probabilities = list(map(_probability, atoms.values()))
            rest = 1 - math.fsum(probabilities)
            if rest < -_ROUNDING:
                raise ValueError(f"the probabilities {probabilities} add up to more than 1.")
            # 0.7, 0.2 and 0.1 leave nothing over, though their nearest floats do.
            if rest <= (len(probabilities) - 1) * sys.float_info.epsilon:
                rest = 0.0
            name, states = self._describe(atoms)
            variable = self._add(np.array([rest, *probabilities]), [], name, states)
            for state, key in enumerate(atoms, start=1):
                holds = np.zeros(1 + len(atoms))
                holds[state] = 1.0
                self._literals[key] = variable, holds

    def _describe(self, atoms: Mapping[int, Any]) -> tuple[str | None, Sequence[Hashable]]:
        """Return a name and states for a fact, or for the choice among the heads of a clause."""
        (key, first), *others = atoms.items()
        if not others and first.group is None:
            return self._name_for(key, first.name), BOOLEAN
        heads = [str(_head(atom.name)) for atom in atoms.values()]
        name = self._name_for(None, f"choice({'; '.join(heads)})")
        if not others:
            return name, BOOLEAN
        states = [_NO_HEAD, *heads]
        return name, states if len(set(states)) == len(states) else range(len(states))

    def _name_for(self, key: int | None, term: object) -> str | None:
        """Return the first of `term`, `term#1`, ... that is free and stands for no other node.

        A term can stand for another node because a fact may be just one of its many causes.
        """
        if term is None:
            return None
        name = str(term)
        suffixes = itertools.count(1)
        while name in self._names or self._key_by_term.get(name, key) != key:
            name = f"{term}#{next(suffixes)}"
        return name

    def _add_chain(self, kind: str, inputs: Sequence[Literal], name: str | None) -> Literal:
        """Add a conjunction or a disjunction as a chain of gates with two inputs each."""
        gate = np.minimum if kind == "conj" else np.maximum
        variable, holds = inputs[0]
        for count, (other, other_holds) in enumerate(inputs[1:], start=2):
            if other == variable:
                holds = gate(holds, other_holds)
            else:
                output = gate.outer(holds, other_holds)
                is_last = count == len(inputs)
                cpd = np.array([1 - output, output])
                variable = self._add(cpd, [variable, other], name if is_last else None)
                holds = np.array([0.0, 1.0])
        return variable, holds

    def _literal(self, key: int | None) -> Literal:
        """ProbLog writes None for false, 0 for true, and a negative key for a negation."""
        if not key:
            constant = self._add(np.ones(1), [], None, [0])
            return constant, np.array([1.0 if key == 0 else 0.0])
        variable, holds = self._literals[abs(key)]
        return variable, (holds if key > 0 else 1 - holds)

    def _add(
        self,
        cpd: Floats,
        parents: Sequence[int],
        name: str | None,
        states: Sequence[Hashable] = BOOLEAN,
    ) -> int:
        """Add a variable with its CPD, and return its number."""
        variable = len(self._names)
        self._names[name or f"#{variable}"] = variable
        self._states.append(list(states))
        self._tables.append(([variable, *parents], cpd))
        return variable


def _head(term: Any) -> Any:
    """ProbLog calls a head `choice(clause, position, head, ...)`, unless a query has renamed it."""
    is_choice = getattr(term, "functor", None) == "choice" and len(term.args) > 2
    return term.args[2] if is_choice else term


def _probability(node: Any) -> float:
    try:
        number = float(node.probability)
    except Exception as error:  # problog raises its own kinds for a term that is no number
        raise ValueError(f"the probability {node.probability} is not a number.") from error
    probability = as_probability(number)
    if probability is None:
        raise ValueError(f"the probability {number} does not lie between 0 and 1.")
    return probability
