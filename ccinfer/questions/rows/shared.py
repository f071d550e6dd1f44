"""One compiled model for all rows of evidence."""

from collections.abc import Sequence

import numpy as np

from ccinfer.compiled.base import Batch, Signature
from ccinfer.model.cells import Rows
from ccinfer.model.network import Network


class SharedLayout:
    """The signature that all rows share, and their batches.

    A column that is not wanted, and has a single state in every row, is conditioned on. Any other
    enters as likelihood weights.
    """

    def __init__(self, network: Network, rows: Rows, wanted: Sequence[int]) -> None:
        self._rows = rows
        variables = rows.variables
        sizes = np.array([column.size for column in rows.columns])
        is_given = (rows.codes < sizes).all(axis=0) & ~np.isin(variables, wanted)
        self._given = np.flatnonzero(is_given)
        self._weighted = np.flatnonzero(~is_given)
        self.signature = Signature(
            network.relevant_graph(variables, wanted),
            given=[variables[k] for k in self._given],
            outputs=[(variable,) for variable in wanted],
            inputs=[(variables[k],) for k in self._weighted],
        )

    def batch(self, rows: slice) -> Batch:
        states = self._rows.codes[rows][:, self._given]
        return Batch(states, self._rows.log_weights(rows, self._weighted))
