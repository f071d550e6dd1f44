"""Models, questions and simplified graphs, to and from plain data."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ccinfer.errors import require
from ccinfer.model.graph import Factor, FactorGraph
from ccinfer.model.network import Network
from ccinfer.model.question import Evidence, Problem, Question
from ccinfer.model.record import KINDS, Entry, ModelRecord, Table
from ccinfer.model.rules import Logical, Noisy, Rule
from ccinfer.model.simplify import Image, Simplified
from ccinfer.support.arrays import Floats


def dump_record(record: ModelRecord) -> dict[str, Any]:
    tables = [(scope, table) for scope, table in record.tables if not isinstance(table, Rule)]
    gates = [
        [child, list(parents), _dump_rule(rule)] for child, (parents, rule) in record.gates.items()
    ]
    return {
        "kind": record.kind,
        "names": list(record.names),
        "states": list(map(list, record.states)),
        "tables": _dump_tables(tables),
        "gates": gates,
        "cliques": list(record.cliques),
        "edges": list(record.edges),
        "latents": list(record.latents),
        "borrowers": list(record.borrowers),
    }


def load_record(data: Mapping[str, Any]) -> ModelRecord:
    require(data["kind"] in KINDS, "kind of model")
    fields = dict(data)
    cardinalities = {variable: len(states) for variable, states in enumerate(data["states"])}
    tables: list[Entry] = [*_load_tables(data["tables"], cardinalities)]
    gates = fields.pop("gates", ())
    if gates:
        tables += (([child, *parents], _load_rule(rule)) for child, parents, rule in gates)
        tables.sort(key=lambda entry: entry[0][0])  # by child
    fields["tables"] = tables
    return ModelRecord(**fields)


def dump_problem(problem: Problem) -> dict[str, Any]:
    """Save a question with its simplified graph.

    An estimate is laid out by that graph, which a later version might simplify differently.
    """
    question = problem.question
    simplified = problem.simplified
    names = problem.network.names
    return {
        "evidence": question.evidence.states,
        "log_likelihoods": question.evidence.log_likelihoods,
        "interventions": question.evidence.interventions,
        "subsets": question.evidence.subsets,
        "with_total": question.with_total,
        "variables": question.variables,
        "joint": question.joint,
        "maximize": question.maximize,
        "order": question.order,
        "cardinalities": dict(simplified.graph.cardinalities),
        "log_tables": _dump_tables([(f.scope, f.log_values) for f in simplified.graph.factors]),
        "auxiliaries": {
            v: size for v, size in simplified.original_cardinalities.items() if v >= len(names)
        },
        "log_constant": simplified.log_constant,
        "images": [
            [v, image.variable, image.states.tolist()] for v, image in simplified.images.items()
        ],
    }


def load_problem(data: Mapping[str, Any], network: Network) -> Problem:
    simplified = _load_simplified(data, network)
    evidence = Evidence(
        data["evidence"], data["log_likelihoods"], data["interventions"], data["subsets"]
    )
    question = Question(
        evidence,
        data["variables"],
        data["joint"],
        data["maximize"],
        data["order"],
        with_total=data["with_total"],
    )
    return Problem(network, question, simplified)


def _load_simplified(data: Mapping[str, Any], network: Network) -> Simplified:
    """Check every size and state, since kernels do not check their indices."""
    cardinalities = data["cardinalities"]
    original_sizes = {**data["auxiliaries"], **network.graph.cardinalities}
    for variable, size in cardinalities.items():
        require(type(size) is int and 1 < size <= original_sizes[variable], "graph")

    tables = _load_tables(data["log_tables"], cardinalities)
    factors = [Factor(tuple(scope), logs) for scope, logs in tables]
    for factor in factors:
        require(list(factor.scope) == sorted(set(factor.scope)), "graph")
        require(factor.log_values.max() < np.inf, "graph")

    images = {
        original: Image(variable, np.array(states, dtype=np.int64))
        for original, variable, states in data["images"]
    }
    for original, (variable, states) in images.items():
        size = 1 if variable is None else cardinalities[variable]
        require(states.shape == (size,), "graph")
        require(0 <= states.min() <= states.max() < original_sizes[original], "graph")
    graph = FactorGraph(cardinalities, factors)
    return Simplified(graph, float(data["log_constant"]), images, original_sizes)


def _dump_rule(rule: Rule) -> dict[str, Any]:
    on = None if rule.on is None else [mask.tolist() for mask in rule.on]
    if isinstance(rule, Logical):
        return {"word": rule.word, "on": on}
    picks = [rows.tolist() for rows in rule.picks]
    return {"picks": picks, "leak": rule.leak.tolist(), "descending": rule.is_descending, "on": on}


def _load_rule(data: Mapping[str, Any]) -> Rule:
    """Restore a gate's rule, which is not checked until its CPD is built."""
    on = [np.array(mask, dtype=bool) for mask in data["on"] or ()]
    if "word" in data:
        return Logical(data["word"], on)
    picks = list(map(np.array, data["picks"]))
    leak = np.array(data["leak"])
    return Noisy(picks, leak, bool(data["descending"]), None if data["on"] is None else on)


def _dump_tables(tables: Sequence[Table]) -> dict[str, Any]:
    """Put the entries of all the tables end to end in one array, with the scopes beside it."""
    entries = np.concatenate([np.empty(0), *(values.ravel() for _, values in tables)])
    return {"scopes": [list(scope) for scope, _ in tables], "entries": entries}


def _load_tables(
    data: Mapping[str, Any], cardinalities: Mapping[int, int]
) -> list[tuple[list[int], Floats]]:
    tables = []
    end = 0
    for scope in data["scopes"]:
        shape = [cardinalities[variable] for variable in scope]
        start = end
        end = end + math.prod(shape)
        tables.append((scope, data["entries"][start:end].astype(np.float64).reshape(shape)))
    require(end == len(data["entries"]), "list of tables")
    return tables
