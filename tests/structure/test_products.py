import numpy as np
import pytest
from numpy.testing import assert_allclose

from ccinfer.model.conversion import to_network
from ccinfer.structure.elimination import eliminate
from ccinfer.structure.products import ending_near, plan_products
from tests.models import ising_grid, random_markov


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
def test_regrouping_keeps_the_total(seed):
    rng = np.random.default_rng(seed)
    graph, scopes, products = planned(random_markov(rng, zeros=0.1), rng)
    whole = [part for f in graph.factors for part in (np.exp(f.log_values), f.scope)]
    for count in range(4):
        wanted = set(rng.permutation(len(scopes))[:count].tolist())
        regrouped = ending_near(wanted, products, scopes)
        assert_allclose(total(graph, regrouped), np.einsum(*whole, []), rtol=1e-12)


@pytest.mark.parametrize("seed", range(5))
def test_a_single_wanted_factor_comes_last_and_no_table_grows(seed):
    graph, scopes, products = planned(ising_grid(4), np.random.default_rng(seed))
    for wanted in range(len(scopes)):
        regrouped = ending_near({wanted}, products, scopes)
        assert wanted in regrouped[-1].operands
        assert len(regrouped) <= len(products)
        assert widest(regrouped) <= widest(products)
        assert_allclose(total(graph, regrouped), total(graph, products), rtol=1e-12)
