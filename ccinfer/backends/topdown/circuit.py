"""A decision-DNNF, as the search leaves it."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ccinfer.support.arrays import Floats, Integers


def packed(literals: Iterable[int]) -> Integers:
    """Convert from DIMACS."""
    numbers = np.fromiter(literals, np.int64)
    return 2 * (abs(numbers) - 1) + (numbers > 0)


class Decisions(NamedTuple):
    """A node is the sum of two branches, and a branch is the product of its edges, or else zero."""

    ends: Integers
    """Where each branch of each node ends among the edges. Nodes run from 1 to the root."""
    edges: Integers
    """A literal, or the number of literals plus a free variable, or minus a node."""
    log_weights: Floats
    """Of each literal."""
