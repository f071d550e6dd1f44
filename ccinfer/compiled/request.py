"""What a problem needs of a compiled model, and a problem that asks for nothing but the model."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from ccinfer.compiled.base import Blueprint, Compiled, Purpose, Signature
from ccinfer.model.network import Network
from ccinfer.model.outputs import Outputs
from ccinfer.model.question import Evidence, Problem, Question
from ccinfer.model.simplify import Simplified, unchanged
from ccinfer.structure.elimination import EliminationTree
from ccinfer.support.budget import Budget

Lower = Callable[[Signature, Budget], Compiled]
"""Turns a compiler's result into a compiled model for any purpose, or raises TooLargeError."""


class Request(Problem):
    """A problem whose answer is a compiled model, which will be evaluated for `rows` rows."""

    def __init__(
        self,
        network: Network,
        signature: Signature,
        rows: int,
        seconds_to_use: float,
        evidence: Evidence | None = None,
        simplified: Simplified | None = None,
    ) -> None:
        """`evidence` is what the graph has been conditioned on, by way of `simplified`."""
        graph = signature.graph.mentioning_all()
        question = Question(evidence or Evidence(), ())
        super().__init__(network, question, simplified or unchanged(graph))
        self.signature = replace(signature, graph=graph)
        self.rows = rows
        self.seconds_to_use = seconds_to_use
        """The time that all of those rows together may take."""
        self.graph = graph
        self.structure = self.signature.structure
        self.outputs = Outputs(graph, signature.outputs)
        weighed = (scope[0] for scope in signature.inputs if len(scope) == 1)
        self.observed = [*self.observed, *signature.given, *weighed]


def signature_for(problem: Problem, cutset: Sequence[int] = ()) -> Signature:
    """Return what `problem` needs compiled. A cutset is given, and so leaves the outputs."""
    if isinstance(problem, Request) and not cutset:
        return problem.signature
    fixed = set(cutset)
    free = (tuple(v for v in scope if v not in fixed) for scope in problem.outputs.positions)
    outputs = [scope for scope in dict.fromkeys(free) if scope]
    return Signature(problem.graph, tuple(cutset), outputs, (), purpose_of(problem))


def purpose_of(problem: Problem) -> Purpose:
    if isinstance(problem, Request):
        return problem.signature.purpose
    if problem.question.maximize and not problem.summed:
        return Purpose.MAXIMA
    return Purpose.DRAWS if problem.question.draws else Purpose.POSTERIORS


def blueprint_for(problem: Problem, tree: EliminationTree, cutset: Sequence[int] = ()) -> Blueprint:
    return signature_for(problem, cutset).along(tree)
