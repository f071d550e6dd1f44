"""A decision-DNNF, as the search leaves it."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ccinfer.support.arrays import Floats, Integers


def packed(literals: Iterable[int]) -> Integers:
    """Convert literals from the signed numbers of DIMACS to this package's."""
    numbers = np.fromiter(literals, np.int64)
    return 2 * (abs(numbers) - 1) + (numbers > 0)


class Decisions(NamedTuple):
    """A node is the sum of two branches. A branch is the product of its edges, or zero if none."""

    ends: Integers
    """`ends[node, branch]` is where that branch ends among the edges, and the next one starts.
    Nodes run from 1 to the root."""
    edges: Integers
    """Each is a literal, or the number of literals plus a free variable, or minus a node."""
    log_weights: Floats
    """Of each literal."""
