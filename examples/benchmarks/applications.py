"""Generated models from real uses. At a `side` of 10 each is small enough for an exact answer."""

import itertools

import numpy as np
from pgmpy.factors.discrete import DiscreteFactor, TabularCPD
from pgmpy.models import DiscreteBayesianNetwork, DiscreteMarkovNetwork


def parity_code(side, rng):
    """Decode a word of a (3, 6) code, sent over a Gaussian channel."""
    bits, noise = 4 * side, 0.75
    received = 1 + noise * rng.normal(size=bits)
    even = np.indices([2] * 6).sum(axis=0) % 2 == 0
    checks = [
        row for _ in range(3) for row in rng.permutation(bits)[: bits // 6 * 6].reshape(-1, 6)
    ]
    channel = [([v], np.exp(np.array([y, -y]) / noise**2)) for v, y in enumerate(received)]
    return markov_network([*channel, *((check.tolist(), even) for check in checks)]), {}


def epidemic(side, rng):
    """Who is infected on each day, given contacts and some noisy tests."""
    people, days, network = side + 2, 6 + side // 10, _Network(rng)
    for person in range(people):
        network.add((person, 0), [], 0.1)
    for day, person in itertools.product(range(1, days), range(people)):
        met = rng.choice([p for p in range(people) if p != person], 2, replace=False).tolist()
        sick = np.indices([2] * 3)
        probability = np.where(sick[0], 1, 1 - 0.995 * 0.8 ** sick[1:].sum(axis=0))
        network.add((person, day), [(p, day - 1) for p in (person, *met)], probability)
    for test in range(3 * people // 2):
        who = int(rng.integers(people)), int(rng.integers(days))
        network.add(("test", test), [who], [0.005, 0.9], is_observed=True)
    return network.finish()


def folded_diagnosis(side, rng):
    """Noisy-OR findings of many diseases, each written as a chain of small tables."""
    diseases, network = 2 * side, _Network(rng)
    for disease in range(diseases):
        network.add(disease, [], rng.uniform(0.02, 0.2))
    for finding in range(side):
        causes = rng.choice(diseases, 12, replace=False).tolist()
        network.add((finding, 0), [], 0.01)
        for k, cause in enumerate(causes):
            probability, is_last = [[0, rng.uniform(0.2, 0.9)], [1, 1]], k == len(causes) - 1
            network.add((finding, k + 1), [(finding, k), cause], probability, is_observed=is_last)
    return network.finish()


def matching(side, rng):
    """Match tracks to detections, one to one."""
    count = 4 + side // 3
    tracks = rng.random((count, 2)) * count**0.5 / 2
    gaps = ((tracks[:, None] - (tracks + 0.3 * rng.normal(size=tracks.shape))) ** 2).sum(axis=-1)
    fits = [([v], np.exp(-row / 0.18) + 1e-6) for v, row in enumerate(gaps)]
    pairs = itertools.combinations(range(count), 2)
    return markov_network([*fits, *((pair, 1 - np.eye(count)) for pair in pairs)]), {}


def potts(side, rng):
    """A complete graph with a mode for each of four states, and at some couplings a fifth."""
    count = side + 2
    agree = np.exp(rng.uniform(3.2, 9) / count * np.eye(4))
    fields = [([v], np.exp(rng.normal(0, 0.3 / count**0.5, 4))) for v in range(count)]
    return markov_network(
        [*fields, *((p, agree) for p in itertools.combinations(range(count), 2))]
    ), {}


def record_linkage(side, rng):
    """Which pairs of records are the same person. Sameness is transitive."""
    records = 2 + side // 2
    person = rng.integers(1 + records // 3, size=records)
    pairs = {pair: k for k, pair in enumerate(itertools.combinations(range(records), 2))}
    scores = [
        ([k], [1, np.exp(rng.normal(0.6 if person[a] == person[b] else -0.8, 1.2))])
        for (a, b), k in pairs.items()
    ]
    transitive = np.indices([2] * 3).sum(axis=0) != 2
    triples = itertools.combinations(range(records), 3)
    rules = [([pairs[p] for p in itertools.combinations(t, 2)], transitive) for t in triples]
    return markov_network([*scores, *rules]), {}


def pooled_tests(side, rng):
    """Who is infected, given noisy tests of pools of eight."""
    people, network = 12 * side // 5, _Network(rng)
    for person in range(people):
        network.add(person, [], 0.08)
    probability = np.where(np.indices([2] * 8).any(axis=0), 0.97, 0.002)
    for test in range(3 * people // 8):
        pool = rng.choice(people, 8, replace=False).tolist()
        network.add(("pool", test), pool, probability, is_observed=True)
    return network.finish()


def skill_rating(side, rng):
    """Players' skills on a scale of seven, from who has beaten whom."""
    players, levels = side, np.arange(7)
    skills = rng.binomial(6, 0.5, players)
    wins = 1 / (1 + np.exp(1.5 * (levels - levels[:, None])))
    factors = [([v], [1, 6, 15, 20, 15, 6, 1]) for v in range(players)]
    for _ in range(4 * players):
        a, b = rng.choice(players, 2, replace=False).tolist()
        factors.append(([a, b] if rng.random() < wins[skills[a], skills[b]] else [b, a], wins))
    return markov_network(factors), {}


APPLICATIONS = {
    family.__name__: family
    for family in (
        *(parity_code, epidemic, folded_diagnosis, matching, potts),
        *(record_linkage, pooled_tests, skill_rating),
    )
}


class _Network:
    """Builds a Bayesian network of two-state nodes, and draws a world to observe as it goes."""

    def __init__(self, rng):
        self._rng, self._numbers, self._cpds, self._world, self._evidence = rng, {}, [], [], {}

    def add(self, name, parents, probability, *, is_observed=False):
        node = self._numbers[name] = len(self._numbers)
        parents, probability = (
            [self._numbers[p] for p in parents],
            np.asarray(probability, dtype=float),
        )
        rows = [1 - probability.ravel(), probability.ravel()]
        self._cpds.append(TabularCPD(node, 2, rows, parents or None, [2] * len(parents) or None))
        self._world.append(
            int(self._rng.random() < probability[*(self._world[p] for p in parents)])
        )
        if is_observed:
            self._evidence[node] = self._world[node]

    def finish(self):
        model = DiscreteBayesianNetwork(
            [(p, c.variable) for c in self._cpds for p in c.variables[1:]]
        )
        model.add_nodes_from(self._numbers.values())
        model.cpds = self._cpds
        return model, self._evidence


def markov_network(tables):
    edges = [pair for scope, _ in tables for pair in itertools.combinations(scope, 2)]
    model = DiscreteMarkovNetwork(edges)
    model.add_nodes_from(variable for scope, _ in tables for variable in scope)
    model.factors = [
        DiscreteFactor(list(scope), np.shape(t), np.asarray(t, float)) for scope, t in tables
    ]
    return model
