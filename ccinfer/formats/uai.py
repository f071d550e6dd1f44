"""The model and evidence formats of the UAI inference competitions."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

import networkx as nx
import numpy as np
from pgmpy.models import DiscreteBayesianNetwork, DiscreteMarkovNetwork

from ccinfer.formats.source import Source
from ccinfer.formats.text import decode, read_bytes
from ccinfer.formats.tokens import Tokens
from ccinfer.model.conversion import COLUMN_TOLERANCE
from ccinfer.model.graph import MAX_AXES
from ccinfer.model.record import ModelRecord, Table
from ccinfer.support.arrays import Floats

MAX_VARIABLES = 10_000_000
MAX_STATES = 10_000_000  # of all variables together
MAX_TABLE_ENTRIES = 2**28

_NORMALIZED = 2e-6  # how far from 1 a row of a CPD may sum, since six digits are usual
# pyAgrum puts a comment after each scope.
_PYAGRUM = re.compile(r"BAYES\n\d+\n(?:\d+ )++\n\d+\n(?:\d+(?: \d+)++   # [^\n]++\n)++\n")


def read_uai(source: Source) -> DiscreteBayesianNetwork | DiscreteMarkovNetwork:
    """Read a model. One headed BAYES whose tables are not CPDs becomes a Markov network."""
    tokens = Tokens(source)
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
    shapes = [[cardinalities[variable] for variable in scope] for scope in scopes]
    tables: list[Table] = list(zip(scopes, tokens.tables(shapes), strict=True))
    tokens.expect_end("the last table")

    states = list(map(range, cardinalities))
    is_bayesian = header.upper() == "BAYES"
    if is_bayesian:
        tables = _in_standard_order(source, count, tables)
    if is_bayesian and _are_cpds(count, tables):
        cpds = [([scope[-1], *scope[:-1]], np.moveaxis(values, -1, 0)) for scope, values in tables]
        model = ModelRecord("DiscreteBayesianNetwork", range(count), states, cpds).build()
        if nx.is_directed_acyclic_graph(model):
            return model
    factors = _as_factors(cardinalities, tables)
    return ModelRecord("DiscreteMarkovNetwork", range(count), states, factors).build()


def read_evidence(path: Path, cardinalities: Sequence[int]) -> dict[int, int]:
    """Read `N var state ...`, or the older layout that starts with a count of one sample."""
    tokens = _tokens(path)
    if not len(tokens):
        return {}
    first_line, *later_lines = tokens.line_lengths()
    is_older_layout = len(tokens) % 2 == 0
    if is_older_layout:
        tokens.integer("the number of sets of evidence (or else the file is truncated)", 1, 1)
    count = tokens.integer("the number of observations", 0, MAX_VARIABLES)
    # A count of sets, and then `N var state ...` on each line, can have just as many tokens.
    is_one_set_a_line = (
        not is_older_layout
        and first_line == 1
        and len(later_lines) == count > 1
        and all(length % 2 == 1 for length in later_lines)
    )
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


def read_query(path: Path, variable_count: int) -> list[int]:
    """Read `N variable ...`."""
    tokens = _tokens(path)
    count = tokens.integer("the number of query variables", 1, variable_count)
    variables = tokens.integers(count, "a query variable", variable_count - 1)
    if len(set(variables)) < count:
        raise tokens.error("a query variable is listed twice.")
    tokens.expect_end(f"the {count} query variables")
    return variables


def _tokens(path: Path) -> Tokens:
    """Only comments can hold letters outside ASCII, so their code page does not matter."""
    return Tokens(Source(path, decode(read_bytes(path), path, encoding="latin-1")))


def _read_scope(tokens: Tokens, index: int, cardinalities: Sequence[int]) -> list[int]:
    length = tokens.integer(f"the number of variables of factor {index}", 0, MAX_AXES)
    scope = tokens.integers(length, f"a variable of factor {index}", len(cardinalities) - 1)
    if len(set(scope)) < length:
        raise tokens.error(f"factor {index} lists a variable twice.")
    if math.prod(map(cardinalities.__getitem__, scope)) > MAX_TABLE_ENTRIES:
        raise tokens.error(
            f"factor {index} has more than the limit of {MAX_TABLE_ENTRIES:,} entries."
        )
    return scope


def _in_standard_order(source: Source, count: int, tables: list[Table]) -> list[Table]:
    """Reorder tables that pyAgrum or pgmpy wrote. In UAI, the last variable changes fastest."""
    if _PYAGRUM.match(source.text) and any(len(scope) > 2 for scope, _ in tables):
        source.warn(
            0,
            "this is laid out as pyAgrum writes UAI, with the first parent of each table changing "
            "fastest. It was read that way.",
        )
        return [_with_parents_reversed(scope, values) for scope, values in tables]
    transposed: list[Table] = [
        (scope, values.reshape(values.shape[::-1]).T) for scope, values in tables
    ]
    if not _are_cpds(count, transposed, COLUMN_TOLERANCE):
        return tables
    if not _are_cpds(count, tables, COLUMN_TOLERANCE):
        source.warn(
            0,
            "the tables sum to 1 only with their first variable changing fastest, which is how "
            "pgmpy writes UAI. They were read that way.",
        )
        return transposed
    pairs = zip(tables, transposed, strict=True)
    if not all(np.array_equal(values, other) for (_, values), (_, other) in pairs):
        source.warn(
            0,
            "the tables were read as UAI specifies, but they also sum to 1 in the other order that "
            "pgmpy writes. If pgmpy wrote this file, have it write BIF instead.",
        )
    return tables


def _with_parents_reversed(scope: Sequence[int], values: Floats) -> Table:
    """Keep the entries in their order, and read them as if the parents were listed backwards."""
    shape = (*values.shape[-2::-1], *values.shape[-1:])
    return [*scope[-2::-1], *scope[-1:]], values.reshape(shape)


def _are_cpds(count: int, tables: Sequence[Table], tolerance: float = _NORMALIZED) -> bool:
    """Tell whether each variable comes last in just one table, which sums to 1 over it."""
    children = [scope[-1] if scope else -1 for scope, _ in tables]
    if sorted(children) != list(range(count)):
        return False
    with np.errstate(over="ignore"):
        return all(abs(values.sum(axis=-1) - 1).max() <= tolerance for _, values in tables)


def _as_factors(cardinalities: Sequence[int], tables: Sequence[Table]) -> list[Table]:
    """pgmpy knows a variable only through its factors, and has no factors without variables."""
    mentioned = {variable for scope, _ in tables for variable in scope}
    isolated = [([v], np.ones(size)) for v, size in enumerate(cardinalities) if v not in mentioned]
    factors: list[Table] = []
    for scope, values in tables:
        if scope:
            factors.append((scope, values))
        else:  # a constant, which becomes a factor on the first variable
            factors.append(([0], values.repeat(cardinalities[0])))
    return [*factors, *isolated]
