"""The model and evidence formats of the UAI inference competitions."""

import itertools
import math
from collections.abc import Sequence
from pathlib import Path

import networkx as nx
import numpy as np
from pgmpy.factors.discrete import DiscreteFactor, TabularCPD
from pgmpy.models import DiscreteBayesianNetwork, DiscreteMarkovNetwork

from ccinfer.arrays import Floats
from ccinfer.formats.tokens import Tokens

MAX_VARIABLES = 10_000_000
MAX_STATES = 10_000_000  # of all variables together
MAX_TABLE_ENTRIES = 2**28
MAX_SCOPE = 60  # numpy arrays have at most 64 axes

_NORMALIZED = 2e-6  # six digits are usual

Table = tuple[list[int], Floats]


def read_uai(path: Path) -> DiscreteBayesianNetwork | DiscreteMarkovNetwork:
    """Read a model. One headed BAYES whose tables are not CPDs becomes a Markov network."""
    tokens = Tokens(path)
    (header,) = tokens.words(1, "the word MARKOV or BAYES")
    if header.upper() not in ("MARKOV", "BAYES"):
        raise tokens.error(f"a UAI model starts with MARKOV or BAYES, not {header[:40]!r}.")
    count = tokens.integer("the number of variables", 1, MAX_VARIABLES)
    cardinalities = [
        tokens.integer(f"the number of states of variable {v}", 1, MAX_STATES) for v in range(count)
    ]
    if sum(cardinalities) > MAX_STATES:
        raise tokens.error(
            f"the variables have more than the limit of {MAX_STATES:,} states in all."
        )
    factor_count = tokens.integer("the number of factors", 0, 10 * MAX_VARIABLES)
    scopes = [_read_scope(tokens, index, cardinalities) for index in range(factor_count)]
    tables = []
    for index, scope in enumerate(scopes):
        shape = [cardinalities[variable] for variable in scope]
        size = tokens.integer(f"the size of table {index}", math.prod(shape), math.prod(shape))
        tables.append((scope, tokens.weights(size, f"table {index}").reshape(shape)))
    tokens.expect_end("the last table")

    if header.upper() == "BAYES" and (network := _as_bayesian(count, tables)) is not None:
        return network
    return _as_markov(cardinalities, tables)


def read_evidence(path: Path, cardinalities: Sequence[int]) -> dict[int, int]:
    """Read `N var state ...`, or the older layout that starts with a count of one sample."""
    tokens = Tokens(path)
    if not len(tokens):
        return {}
    first, *rest = tokens.line_lengths()
    if len(tokens) % 2 == 0:
        tokens.integer("the number of sets of evidence (or else the file is truncated)", 1, 1)
        first, rest = 0, []
    count = tokens.integer("the number of observations", 0, MAX_VARIABLES)
    is_one_set_a_line = first == 1 and len(rest) == count > 1 and all(n % 2 for n in rest)
    if len(tokens) != 2 * count or is_one_set_a_line:
        raise tokens.error(
            f"expected {count} pairs of a variable and a state after this count. "
            "The file is truncated, or holds several sets of evidence."
        )
    evidence: dict[int, int] = {}
    for _ in range(count):
        variable = tokens.integer("an observed variable", 0, len(cardinalities) - 1)
        state = tokens.integer(f"the state of variable {variable}", 0, cardinalities[variable] - 1)
        if evidence.setdefault(variable, state) != state:
            raise tokens.error(f"variable {variable} is observed in two different states.")
    return evidence


def _read_scope(tokens: Tokens, index: int, cardinalities: Sequence[int]) -> list[int]:
    length = tokens.integer(f"the number of variables of factor {index}", 0, MAX_SCOPE)
    what = f"a variable of factor {index}"
    scope = [tokens.integer(what, 0, len(cardinalities) - 1) for _ in range(length)]
    if len(set(scope)) < length:
        raise tokens.error(f"factor {index} lists a variable twice.")
    if math.prod(cardinalities[variable] for variable in scope) > MAX_TABLE_ENTRIES:
        raise tokens.error(
            f"factor {index} has more than the limit of {MAX_TABLE_ENTRIES:,} entries."
        )
    return scope


# Both builders go around pgmpy's `add_*` methods, whose checks take quadratic time.


def _as_bayesian(count: int, tables: Sequence[Table]) -> DiscreteBayesianNetwork | None:
    if sorted(scope[-1] if scope else -1 for scope, _ in tables) != list(range(count)):
        return None
    if any(abs(values.sum(axis=-1) - 1).max() > _NORMALIZED for _, values in tables):
        return None
    network = DiscreteBayesianNetwork()
    nx.DiGraph.add_nodes_from(network, range(count))
    nx.DiGraph.add_edges_from(network, [(p, scope[-1]) for scope, _ in tables for p in scope[:-1]])
    if not nx.is_directed_acyclic_graph(network):
        return None
    for (*parents, child), values in tables:
        *parent_sizes, size = values.shape
        columns = values.reshape(-1, size).T
        network.cpds.append(TabularCPD(child, size, columns, parents or None, parent_sizes or None))
    return network


def _as_markov(cardinalities: Sequence[int], tables: Sequence[Table]) -> DiscreteMarkovNetwork:
    network = DiscreteMarkovNetwork()
    nx.Graph.add_nodes_from(network, range(len(cardinalities)))
    mentioned = {variable for scope, _ in tables for variable in scope}
    isolated = [([v], np.ones(size)) for v, size in enumerate(cardinalities) if v not in mentioned]
    for scope, values in [*tables, *isolated]:
        if scope:
            nx.Graph.add_edges_from(network, itertools.combinations(scope, 2))
            network.factors.append(DiscreteFactor(scope, values.shape, values))
        else:  # pgmpy has no constant factors
            network.factors.append(
                DiscreteFactor([0], cardinalities[:1], values.repeat(cardinalities[0]))
            )
    return network
