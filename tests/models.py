"""Generated pgmpy models, and their true answers by brute force in plain numpy."""

import gzip
import itertools
from functools import cache
from importlib.resources import files

import numpy as np
from pgmpy.factors.discrete import DiscreteFactor, TabularCPD
from pgmpy.models import DiscreteBayesianNetwork, DiscreteMarkovNetwork
from pgmpy.readwrite import BIFReader

from ccinfer.gates import Gate, NoisyMax, NoisyOr


def markov(*factors):
    """Build a Markov network from (variables, table) pairs or DiscreteFactors."""
    model = DiscreteMarkovNetwork()
    for factor in factors:
        if not isinstance(factor, DiscreteFactor):
            factor = DiscreteFactor(list(factor[0]), np.shape(factor[1]), factor[1])
        model.add_nodes_from(factor.variables)
        model.add_edges_from(itertools.combinations(factor.variables, 2))
        model.factors.append(factor)
    return model


def bayesian(*tables, states=None):
    """Each table is (variable, parents, columns)."""
    model, sizes = DiscreteBayesianNetwork(), {v: len(values) for v, _, values in tables}
    model.add_nodes_from(sizes)
    for v, parents, values in tables:
        model.add_edges_from((parent, v) for parent in parents)
        names = dict.fromkeys((v, *parents), states) if states else {}
        given = parents or None, [sizes[parent] for parent in parents] or None
        model.add_cpds(TabularCPD(v, sizes[v], values, *given, names))
    return model


def garden():
    tables = ("rain", [], [[0.2], [0.8]]), ("wet", ["rain"], [[0.9, 0.3], [0.1, 0.7]])
    return bayesian(*tables, states=["yes", "no"])


def normalized(model):
    """Return a copy of a Bayesian network whose columns sum to one."""
    model = model.copy()
    for cpd in model.cpds:
        cpd.normalize()
    return model


def random_table(rng, shape, zeros):
    """Half of the tables repeat a few values, which is what the SDD encoding exploits."""
    values = rng.choice([0.5, 1.0, 3.0], shape) if rng.random() < 0.5 else rng.gamma(1, size=shape)
    return values * (rng.random(shape) >= zeros)


def random_markov(rng, count=6, factors=8, zeros=0.15, sizes=(1, 2, 2, 2, 3, 4)):
    states = rng.choice(sizes, count)
    scopes = [rng.permutation(count)[: rng.integers(1, 4)].tolist() for _ in range(factors)]
    scopes += [[v] for v in range(count) if not any(v in scope for scope in scopes)]
    return markov(*((scope, random_table(rng, states[scope], zeros)) for scope in scopes))


def random_bayesian(rng, count=6, zeros=0.3, sizes=(1, 2, 2, 2, 3, 4)):
    states, model = rng.choice(sizes, count), DiscreteBayesianNetwork()
    for child in range(count):
        parents = rng.permutation(child)[: rng.integers(0, 4)].tolist()
        table = random_table(rng, (states[child], states[parents].prod()), zeros)
        table[rng.integers(states[child]), table.sum(axis=0) == 0] = 1
        model.add_node(child)
        model.add_edges_from((parent, child) for parent in parents)
        given = (parents, states[parents]) if parents else ()
        model.add_cpds(TabularCPD(child, states[child], table / table.sum(axis=0), *given))
    return model


def random_case(seed):
    """Return a model of either kind, and some evidence that may be impossible."""
    rng = np.random.default_rng(seed)
    model = (random_markov if seed % 2 else random_bayesian)(rng, count=rng.integers(3, 9))
    observed = rng.permutation(len(model))[: rng.integers(0, 3)].tolist()
    return model, {v: int(rng.integers(model.get_cardinality()[v])) for v in observed}


def grid_edges(side):
    cells = np.arange(side * side).reshape(side, side)
    pairs = [(cells[:, :-1], cells[:, 1:]), (cells[:-1], cells[1:])]
    return [
        edge for a, b in pairs for edge in zip(a.ravel().tolist(), b.ravel().tolist(), strict=True)
    ]


def ising(edges, seed=0, coupling=1.0, field=0.3, attractive=False):
    rng = np.random.default_rng(seed)
    strengths = np.full(len(edges), coupling) if attractive else rng.normal(0, coupling, len(edges))
    pairs = [(e, np.exp([[j, -j], [-j, j]])) for e, j in zip(edges, strengths, strict=True)]
    variables = sorted({variable for edge in edges for variable in edge})
    return markov(*(([v], np.exp(rng.normal(0, field, 2))) for v in variables), *pairs)


def ising_grid(side, **options):
    return ising(grid_edges(side), **options)


def ising_clique(count, **options):
    return ising(list(itertools.combinations(range(count), 2)), **options)


def example_path(name):
    return files("pgmpy") / "utils" / "example_models" / f"{name}.bif.gz"


@cache
def example(name):
    """Return one of the bnlearn networks that pgmpy ships. Do not change it."""
    return BIFReader(string=gzip.decompress(example_path(name).read_bytes()).decode()).get_model()


class Truth:
    """The full joint of a small model whose states are numbered."""

    def __init__(self, model, evidence=None, likelihoods=(), do=()):
        factors = [*(model.cpds if hasattr(model, "cpds") else model.factors)]
        for index, cpd in enumerate(factors if hasattr(model, "cpds") else ()):
            factors[index] = cpd.normalize(inplace=False)
            if cpd.variable in do:
                certain = np.arange(cpd.variable_card) == do[cpd.variable]
                factors[index] = DiscreteFactor([cpd.variable], certain.shape, certain)
        factors += likelihoods
        self.names = list(dict.fromkeys(v for factor in factors for v in factor.variables))
        axes = range(len(self.names))
        self.weights = np.ones([1] * len(axes))
        for factor in factors:
            own = [self.names.index(name) for name in factor.variables]
            table = factor.values.transpose(np.argsort(own))
            self.weights = self.weights * np.expand_dims(table, [a for a in axes if a not in own])
        for name, state in (evidence or {}).items():
            column = np.moveaxis(self.weights, self.names.index(name), 0)
            column[np.arange(len(column)) != state] = 0
        self.total = self.weights.sum()

    def posterior(self, *names):
        kept = [self.names.index(name) for name in names]
        return np.einsum(self.weights, range(len(self.names)), kept) / self.total


def mean_hellinger(marginals, exact):
    gaps = (np.sqrt(marginals[v].values) - np.sqrt(exact[v].values) for v in exact)
    return np.mean([np.sqrt((gap**2).sum() / 2) for gap in gaps])


def random_gates(rng, count=8):
    """Coins and graded roots, and then gates of every kind over them. States are numbered."""
    sizes, cpds = [], []
    for child in range(count):
        parents = rng.permutation(child)[: rng.integers(1, 6)].tolist()
        kind = rng.integers(8) if child >= 3 else None
        sizes.append(int(rng.choice([2, 2, 3])) if kind in (None, 7) else 2)
        names = {v: list(range(sizes[v])) for v in (child, *parents)}
        on = {p: rng.permutation(sizes[p])[: rng.integers(1, sizes[p])].tolist() for p in parents}
        if kind is None:
            cpds.append(TabularCPD(child, sizes[-1], rng.dirichlet([2] * sizes[-1])[:, None]))
        elif kind < 5:
            rule = ["and", "or", "xor", "not", int(rng.integers(len(parents))) + 1][kind]
            inputs = parents[:1] if rule == "not" else parents
            cpds.append(Gate(child, rule, inputs, on={p: on[p] for p in inputs}, state_names=names))
        elif kind < 7:
            causes = {parent: rng.choice([rng.random(), 1.0], p=[0.8, 0.2]) for parent in parents}
            cpds.append(NoisyOr(child, causes, 0.1 * (kind - 5), on=on, state_names=names))
        else:
            rows = {p: rng.dirichlet([1] * sizes[-1], sizes[p]) for p in parents}
            causes = {p: dict(enumerate(own)) if p % 2 else own[0] for p, own in rows.items()}
            leak, is_descending = rng.dirichlet([1] * sizes[-1]), bool(rng.integers(2))
            options = {"descending": is_descending, "on": on, "state_names": names}
            cpds.append(NoisyMax(child, names[child], causes, leak, **options))
    return network_of(cpds)


def network_of(cpds):
    model = DiscreteBayesianNetwork()
    model.add_nodes_from(cpd.variable for cpd in cpds)
    model.add_edges_from((parent, cpd.variable) for cpd in cpds for parent in cpd.variables[1:])
    model.cpds = list(cpds)
    return model


def coin(name, chance):
    return TabularCPD(name, 2, [[1 - chance], [chance]], state_names={name: [False, True]})


def fault_tree(rng, events, gates, chance=0.1):
    """The last gate is the top event. Each gate feeds a later one, and many share inputs."""
    cpds, unused = [coin(event, chance * rng.uniform(0.2, 1)) for event in range(events)], []
    for gate in range(events, events + gates):
        taken = len(unused) if gate == events + gates - 1 else min(len(unused), rng.integers(3))
        inputs, unused = unused[:taken], [*unused[taken:], gate]
        inputs = list({*inputs, *rng.choice(events, 3 - min(taken, 2), replace=False).tolist()})
        cpds.append(Gate(gate, "or" if rng.random() < 0.6 else min(2, len(inputs)), inputs))
    return network_of(cpds)


def as_tables(model):
    return network_of([TabularCPD.copy(cpd) for cpd in model.cpds])
