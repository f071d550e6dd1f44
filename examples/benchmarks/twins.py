"""Small models with functions, symmetries or concentrated posteriors, which have exact answers."""

import itertools

import numpy as np
from applications import markov_network
from pgmpy.factors.discrete import TabularCPD
from pgmpy.models import DiscreteBayesianNetwork
from scipy.special import softmax


def cut_network(side, rng):
    """Which links have failed, given that no path crosses a directed grid."""
    width, network = 1 + side // 2, _Network()
    network.add((0, 0), [], [0, 1])
    for site in itertools.islice(np.ndindex(width, width), 1, None):
        row, column = site
        sources = [source for source in [(row - 1, column), (row, column - 1)] if min(source) >= 0]
        parents = []
        for source in sources:
            failure = rng.uniform(0.01, 0.08)
            network.add((source, site), [], [failure, 1 - failure])
            parents += [source, (source, site)]
        states = np.indices([2] * len(parents))
        network.define(site, parents, (states[::2] & states[1::2]).max(axis=0), 2)
    return network.finish({(width - 1, width - 1): 0})


def late_project(side, rng):
    """Which tasks overran, given that a project ended late. Each waits for two earlier ones."""
    stages, teams, days, network = 4, side // 3, 10, _Network()
    for stage, team in np.ndindex(stages, teams):
        network.add(("takes", stage, team), [], rng.dirichlet([12, 6, 2, 1]))
        waits_for = [(stage - 1, other % teams) for other in (team, team + 1)] if stage else []
        takes, *ends = np.indices([4] + [days] * len(waits_for))
        end = np.minimum(takes + (np.max(ends, axis=0) if ends else 0), days - 1)
        network.define((stage, team), [("takes", stage, team), *waits_for], end, days)
    ends = np.indices([days] * teams)
    last = [(stages - 1, team) for team in range(teams)]
    network.define("late", last, (ends.max(axis=0) == days - 1).astype(int), 2)
    return network.finish({"late": 1})


def appliances(side, rng):
    """A factorial hidden Markov model, whose meter reads a noisy sum."""
    count, steps, network, readings = side - 1, 6, _Network(), {}
    loads = rng.integers(1, 5, count)
    levels = np.arange(loads.sum() + 1)
    meter = softmax(-((levels[:, None] - levels) ** 2) / 2, axis=1)
    is_on = rng.random(count) < 0.4
    for step in range(steps):
        is_on ^= rng.random(count) < 0.1
        for k, load in enumerate(loads):
            if step:
                network.add((step, k), [(step - 1, k)], [[0.9, 0.1], [0.1, 0.9]])
            else:
                network.add((step, k), [], [0.6, 0.4])
            before = np.arange(loads[:k].sum() + 1)
            total = before[:, None] + [0, load] if k else np.array([0, load])
            parents = [("sum", step, k - 1), (step, k)] if k else [(step, k)]
            size = len(before) + load
            network.define(("sum", step, k), parents, total, size)
        network.add(("meter", step), [("sum", step, count - 1)], meter)
        readings["meter", step] = int(rng.choice(levels, p=meter[loads @ is_on]))
    return network.finish(readings)


def mixture(side, rng):
    """The means of four clusters and the label of each point. The labels can switch."""
    clusters, means = 4, np.linspace(-4, 4, 12)
    points = rng.choice([-3, -1, 1, 3], 2 * side) + 0.5 * rng.normal(size=2 * side)
    factors = [([k], softmax(-((means - rng.normal()) ** 2) / 18)) for k in range(clusters)]
    for (index, point), k in itertools.product(enumerate(points), range(clusters)):
        table = np.ones((len(means), clusters))
        table[:, k] = np.exp(-2 * (means - point) ** 2)
        factors.append(([k, clusters + index], table))
    return markov_network(factors), {}


def cipher(side, rng):
    """The key of a substitution cipher, from a short text and the language's bigrams."""
    letters = 2 + side // 2
    bigrams = rng.dirichlet(np.full(letters, 0.7), letters) + 0.01
    text = [0]
    for _ in range(3 * side):
        text.append(rng.choice(letters, p=bigrams[text[-1]] / bigrams[text[-1]].sum()))
    counts = np.zeros((letters, letters))
    np.add.at(counts, (text[:-1], text[1:]), 1)
    factors = [([a], bigrams.diagonal() ** counts[a, a]) for a in range(letters)]
    for a, b in itertools.combinations(range(letters), 2):
        table = bigrams ** counts[a, b] * bigrams.T ** counts[b, a]
        factors.append(([a, b], table * (1 - np.eye(letters))))
    return markov_network(factors), {}


def sudoku(side, rng):
    """A six by six sudoku with too few clues to have one solution."""
    digits, cells = rng.permutation(6), list(np.ndindex(6, 6))
    factors = []
    for (one, (a, b)), (other, (c, d)) in itertools.combinations(enumerate(cells), 2):
        if a == c or b == d or (a // 2, b // 3) == (c // 2, d // 3):
            factors.append(([one, other], 1 - np.eye(6)))
    solution = [int(digits[(3 * (row % 2) + row // 2 + column) % 6]) for row, column in cells]
    clues = rng.choice(len(cells), 90 // side, replace=False).tolist()
    return markov_network(factors), {cell: solution[cell] for cell in clues}


def kriging(side, rng):
    """A smooth field in ordered bins, measured at a few sites."""
    width, bins = side // 2, np.arange(10)
    smooth = np.exp(-((bins[:, None] - bins) ** 2) / 3)
    factors = [([v, v + 1], smooth) for v in range(width**2) if (v + 1) % width]
    factors += [([v, v + width], smooth) for v in range(width**2 - width)]
    for site in rng.choice(width**2, 3, replace=False).tolist():
        factors.append(([site], np.exp(-((bins - rng.uniform(2, 7)) ** 2) / 4)))
    return markov_network(factors), {}


def antennas(side, rng):
    """Which bits were sent, when every receiver hears a noisy mix of them all."""
    count, noise = 2 * side, 0.45
    channel = rng.normal(size=(count, count)) / count**0.5
    received = channel @ rng.choice([-1, 1], count) + noise * rng.normal(size=count)
    fields, couplings = channel.T @ received / noise**2, -channel.T @ channel / noise**2
    signs = np.array([-1, 1])
    factors = [([v], np.exp(field * signs)) for v, field in enumerate(fields)]
    for pair in itertools.combinations(range(count), 2):
        factors.append((pair, np.exp(couplings[pair] * np.outer(signs, signs))))
    return markov_network(factors), {}


TWINS = {
    family.__name__: family
    for family in (
        *(cut_network, late_project, appliances, mixture),
        *(cipher, sudoku, kriging, antennas),
    )
}


class _Network:
    """Builds a Bayesian network whose nodes are numbered in the order in which they are added."""

    def __init__(self):
        self._numbers = {}
        self._cpds = []

    def add(self, name, parents, table):
        """The table has an axis for each parent, and a last one for the node."""
        node = self._numbers[name] = len(self._numbers)
        *parent_sizes, size = np.shape(table)
        columns = np.reshape(table, (-1, size)).T
        numbers = [self._numbers[parent] for parent in parents]
        self._cpds.append(TabularCPD(node, size, columns, numbers or None, parent_sizes or None))

    def define(self, name, parents, function, size):
        self.add(name, parents, np.eye(size)[function])

    def finish(self, evidence):
        arcs = [(parent, cpd.variable) for cpd in self._cpds for parent in cpd.variables[1:]]
        model = DiscreteBayesianNetwork(arcs)
        model.cpds = self._cpds
        return model, {self._numbers[name]: state for name, state in evidence.items()}
