"""Generated models from several families. Each function returns a model and its evidence."""

import itertools

import numpy as np
from applications import APPLICATIONS
from pgmpy.factors.discrete import DiscreteFactor, TabularCPD
from pgmpy.models import DiscreteBayesianNetwork, DiscreteMarkovNetwork


def spin_glass(side, rng, strength=1.0):
    """A grid with couplings of both signs."""
    edges = _grid(side)
    return _ising(edges, rng.normal(0, strength, len(edges)), rng.normal(0, 0.3, side**2)), {}


def cold_glass(side, rng):
    """A spin glass so cold that a few far-apart states hold all the mass."""
    return spin_glass(side, rng, strength=3.0)


def ferromagnet(side, rng):
    """Bimodal: nearly all spins agree, and weak fields barely favour one side."""
    edges = _grid(side)
    return _ising(edges, np.full(len(edges), 0.6), rng.normal(0, 0.5 / side, side**2)), {}


def cold_ferromagnet(side, rng):
    """So cold that no chain crosses from one side to the other."""
    edges = _grid(side)
    return _ising(edges, np.full(len(edges), 1.2), rng.normal(0, 0.7 / side, side**2)), {}


def hopfield(side, rng):
    """Six separated modes: three stored patterns, and their opposites."""
    count = side + 12
    edges, patterns = list(itertools.combinations(range(count), 2)), rng.choice([-1, 1], (count, 3))
    couplings = [3 * patterns[a] @ patterns[b] / count for a, b in edges]
    return _ising(edges, couplings, rng.normal(0, 0.15, count)), {}


def near_logic(side, rng):
    """A Bayesian grid whose rows are nearly all within 0.002 of certain."""
    return logic_grid(side, rng, certain=0.8, slip=0.002)


def dense(side, rng):
    """A complete graph on `side` + 10 variables."""
    count = side + 10
    edges = list(itertools.combinations(range(count), 2))
    return _ising(
        edges, rng.normal(0, (2 / count) ** 0.5, len(edges)), rng.normal(0, 0.3, count)
    ), {}


def colouring(side, rng):
    """Deterministic: weighted three-colourings of a grid."""
    side = 2 * side // 3
    costs = [DiscreteFactor([v], [3], rng.gamma(2, size=3)) for v in range(side**2)]
    return markov([*costs, *(DiscreteFactor(e, [3, 3], 1 - np.eye(3)) for e in _grid(side))]), {}


def logic_grid(side, rng, certain=0.5, slip=0.0):
    """Deterministic: a Bayesian grid with half of its rows certain, and some nodes observed."""
    model, world = DiscreteBayesianNetwork(_grid(side)), {}
    for node in range(side**2):
        parents = list(model.predecessors(node))
        p = rng.random(2 ** len(parents))
        p = np.where(rng.random(len(p)) < certain, abs(p.round() - slip), p)
        model.add_cpds(TabularCPD(node, 2, [1 - p, p], parents or None, [2] * len(parents) or None))
        world[node] = int(rng.random() < p.reshape([2] * len(parents))[*map(world.get, parents)])
    return model, {int(node): world[node] for node in rng.choice(side**2, side // 2, replace=False)}


def diagnosis(side, rng):
    """Rare diseases, and noisy-or findings that are all observed to be present."""
    diseases, model = range(4 * side), DiscreteBayesianNetwork()
    model.add_nodes_from(diseases)
    model.add_cpds(*(TabularCPD(d, 2, [[0.95], [0.05]]) for d in diseases))
    findings = range(4 * side, 7 * side)
    for finding in findings:
        causes = rng.choice(diseases, 4, replace=False).tolist()
        absent = 0.99 * rng.uniform(0.1, 0.8, 4) ** np.array(list(np.ndindex(2, 2, 2, 2)))
        absent = absent.prod(axis=1)
        model.add_edges_from((cause, finding) for cause in causes)
        model.add_cpds(TabularCPD(finding, 2, [absent, 1 - absent], causes, [2] * 4))
    return model, dict.fromkeys(findings, 1)


FAMILIES = {
    family.__name__: family
    for family in (
        spin_glass,
        cold_glass,
        ferromagnet,
        dense,
        colouring,
        logic_grid,
        diagnosis,
        cold_ferromagnet,
        hopfield,
        near_logic,
    )
} | APPLICATIONS


def _grid(side):
    across = [(v, v + 1) for v in range(side**2) if (v + 1) % side]
    return across + [(v, v + side) for v in range(side**2 - side)]


def _ising(edges, couplings, fields):
    singles = [DiscreteFactor([v], [2], np.exp([h, -h])) for v, h in enumerate(fields)]
    tables = (np.exp([j, -j, -j, j]) for j in couplings)
    return markov(
        singles + [DiscreteFactor(e, [2, 2], t) for e, t in zip(edges, tables, strict=True)]
    )


def markov(factors):
    model = DiscreteMarkovNetwork([f.variables for f in factors if len(f.variables) == 2])
    model.factors = factors
    return model
