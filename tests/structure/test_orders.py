import itertools

import numpy as np
import pytest

from ccinfer.model.conversion import to_network
from ccinfer.structure import cutsets
from ccinfer.structure.annealing import anneal
from ccinfer.structure.elimination import eliminate
from ccinfer.structure.minibuckets import split_buckets
from ccinfer.structure.portfolio import TreeSearch, fitted_tree
from tests.models import ising_grid, markov, random_markov


def grid(side):
    return to_network(ising_grid(side)).graph


def width(tree):
    return max(map(len, tree.separators.values()))


def test_the_clusters_of_a_cycle():
    graph = to_network(markov(*(([k, (k + 1) % 4], np.ones((2, 2))) for k in range(4)))).graph
    tree = eliminate(graph, [0, 1, 2, 3])
    assert tree.separators == {0: {1, 3}, 1: {2, 3}, 2: {3}, 3: set()}
    assert tree.total_cells == 8 + 8 + 4 + 2


def test_annealing_finds_the_treewidth_of_a_grid_from_a_random_order():
    graph = grid(7)
    start = eliminate(graph, np.random.default_rng(0).permutation(49).tolist())
    assert width(anneal(graph, start, 500_000, 0.8, seed=0)) == 7 < width(start)


@pytest.mark.parametrize("fleeting", [0, 1])
def test_a_fitted_tree_fills_its_large_clusters_with_variables_that_will_be_fixed(fleeting):
    """One of two sides that are joined in full has to be eliminated last, all together."""
    sides = range(6), range(6, 12)
    links = ((pair, [[2, 1], [1, 2]]) for pair in itertools.product(*sides))
    graph = to_network(markov(*(([v], [1, 1]) for v in range(12)), *links)).graph
    tree = fitted_tree(graph, sides[fleeting], seed=0)
    assert tree.separators[tree.order[0]] == set(sides[fleeting])


@pytest.mark.parametrize("seed", range(20))
def test_annealing_keeps_every_variable_and_never_makes_things_worse(seed):
    graph = to_network(random_markov(np.random.default_rng(seed), count=25, factors=30)).graph
    start = eliminate(graph, list(range(3, 25)))
    tree = anneal(graph, start, 2000, 0.5, seed)
    assert sorted(tree.order) == list(range(3, 25))
    assert tree.total_cells <= start.total_cells
    assert eliminate(graph, tree.depth_first()).separators == tree.separators


def test_the_portfolio_searches_longer_for_a_dearer_order():
    graph = grid(14)
    quick, good = searches = [TreeSearch(graph, price) for price in (1e-12, 1e-6)]
    for search in searches:
        while search.is_worthwhile(1):
            search.step(1)
    assert quick.spent < good.spent <= 1.1
    assert good.best.total_cells < quick.best.total_cells
    assert width(good.best) <= 15


def test_the_ladder_cuts_the_hub_of_a_wheel_first():
    spokes = [([0, k], np.ones((2, 2))) for k in range(1, 9)]
    rim = [([k, k % 8 + 1], np.ones((2, 2))) for k in range(1, 9)]
    graph = to_network(markov(*spokes, *rim)).graph
    rungs = list(cutsets.ladder(graph, eliminate(graph, [*range(1, 9), 0]), 0, {}))
    assert set(rungs[1].order) == set(range(1, 9))
    assert not rungs[-1].order


def test_a_focus_keeps_its_neighbours_out_of_the_cutset():
    graph = grid(10)
    rungs = cutsets.ladder(
        graph, eliminate(graph, list(range(100))), 0, cutsets.cut_penalties(graph, [55])
    )
    small = next(tree for tree in rungs if tree.total_cells < 3000)
    assert {55, *graph.neighbours[55]} <= set(small.order)


def test_minibuckets_respect_their_size_and_use_each_table_once():
    graph = grid(6)
    parts = split_buckets(graph, list(range(36)), 16)
    assert max(graph.cells(part.variables) for part in parts) == 16
    messages = [len(graph.factors) + k for k, part in enumerate(parts) if len(part.variables) > 1]
    assert sorted(k for part in parts for k in part.inputs) == [
        *range(len(graph.factors)),
        *messages,
    ]


def test_blocks_that_are_sampled_still_come_first_for_the_lookahead():
    graph = grid(12)
    sweep, blocks = eliminate(graph, range(144)), cutsets.blocks(graph, 64).order
    cutset = cutsets.sampling_order(sweep, eliminate(graph, blocks[:10]), blocks)
    assert cutset[::-1][: len(blocks) - 10] == tuple(blocks[10:])
    assert sorted([*cutset, *blocks[:10]]) == list(range(144))
