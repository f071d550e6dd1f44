"""Small models and checks that several files of cases share."""

import itertools
import warnings

import numpy as np
import pytest
from pgmpy.factors.discrete import DiscreteFactor, TabularCPD
from pgmpy.models import DiscreteMarkovNetwork, DynamicBayesianNetwork

from ccinfer import read_model


def clique(count, table=(1.02, 1, 1, 1.02)):
    model = DiscreteMarkovNetwork(list(itertools.combinations(range(count), 2)))
    model.add_factors(*(DiscreteFactor(edge, [2, 2], table) for edge in model.edges))
    return model


def with_factor(model, names, table):
    table = np.array(table, dtype=float)
    model.add_edges_from(list(itertools.combinations(names, 2)))
    model.add_factors(DiscreteFactor(names, table.shape, table))
    return model


def read(folder, name, text):
    (path := folder / name).write_text(text)
    return read_model(path)


def hmm(start, moves, emits):
    """Rows of `moves` and `emits` are distributions."""
    start, moves, emits = (np.array(x, float) for x in (start, moves, emits))
    k, m = emits.shape
    model = DynamicBayesianNetwork([(("z", 0), ("z", 1)), (("z", 0), ("x", 0))])
    model.add_cpds(
        TabularCPD(("z", 0), k, start[:, None]),
        TabularCPD(("z", 1), k, moves.T, [("z", 0)], [k]),
        TabularCPD(("x", 0), m, emits.T, [("z", 0)], [k]),
    )
    return model


def right_or_flagged(ask, truth):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            answer = ask()
        except ValueError:
            return
    if not any(issubclass(w.category, UserWarning) for w in caught):
        assert answer == pytest.approx(truth)
