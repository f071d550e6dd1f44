import numpy as np
import pytest
from numpy.testing import assert_allclose

from ccinfer.model.conversion import to_network
from ccinfer.structure.elimination import eliminate
from ccinfer.structure.products import plan_products, rerooted
from ccinfer.structure.regrouping import Cooling, order_of, regroup
from tests.models import ising_clique, ising_grid, random_markov


def planned(model, rng):
    graph = to_network(model).graph
    scopes = [factor.scope for factor in graph.factors]
    tree = eliminate(graph, rng.permutation(len(graph.cardinalities)).tolist())
    return graph, scopes, plan_products(graph, tree, scopes)


def total(graph, products):
    tables = {k: (np.exp(f.log_values), f.scope) for k, f in enumerate(graph.factors)}
    for index, product in enumerate(products, start=len(tables)):
        operands = [part for operand in product.operands for part in tables.pop(operand)]
        tables[index] = np.einsum(*operands, sorted(product.scope)), sorted(product.scope)
    ((value, _),) = tables.values()
    return value


def widest(products):
    return max(len(product.scope) for product in products)


@pytest.mark.parametrize("seed", range(30))
def test_another_ending_keeps_the_total(seed):
    rng = np.random.default_rng(seed)
    graph, scopes, products = planned(random_markov(rng, zeros=0.1), rng)
    whole = [part for f in graph.factors for part in (np.exp(f.log_values), f.scope)]
    for count in range(4):
        wanted = set(rng.permutation(len(scopes))[:count].tolist())
        regrouped = rerooted(wanted, products, scopes)
        assert_allclose(total(graph, regrouped), np.einsum(*whole, []), rtol=1e-12)


@pytest.mark.parametrize("seed", range(5))
def test_a_single_wanted_factor_comes_last_and_no_table_grows(seed):
    graph, scopes, products = planned(ising_grid(4), np.random.default_rng(seed))
    for wanted in range(len(scopes)):
        regrouped = rerooted({wanted}, products, scopes)
        assert wanted in regrouped[-1].operands
        assert len(regrouped) <= len(products)
        assert widest(regrouped) <= widest(products)
        assert_allclose(total(graph, regrouped), total(graph, products), rtol=1e-12)


@pytest.mark.parametrize("seed", range(30))
def test_annealing_keeps_the_total_and_gives_an_order_of_every_variable(seed):
    rng = np.random.default_rng(seed)
    graph, scopes, products = planned(random_markov(rng, 9, 16, zeros=0.1), rng)
    whole = [part for f in graph.factors for part in (np.exp(f.log_values), f.scope)]
    regrouped = regroup(graph, products, scopes, Cooling(2000, 0.5, seed % 3 * 10, seed))
    assert_allclose(total(graph, regrouped), np.einsum(*whole, []), rtol=1e-12)
    assert sorted(order_of(regrouped, scopes)) == sorted(graph.cardinalities)


def test_annealing_finds_the_treewidth_of_a_grid_from_a_random_order():
    graph, scopes, products = planned(ising_grid(7), np.random.default_rng(0))
    order = order_of(regroup(graph, products, scopes, Cooling(500_000, 1.5, 0.0)), scopes)
    assert max(map(len, eliminate(graph, order).separators.values())) == 7 < widest(products)


def test_annealing_finds_products_of_matrices_that_no_order_has():
    """Any order of a complete graph has a table over all of its variables but one."""
    graph, scopes, products = planned(ising_clique(18), np.random.default_rng(0))
    regrouped = regroup(graph, products, scopes, Cooling(500_000, 8.0, 20.0))
    assert widest(regrouped) <= 14 < 17 == widest(products)
