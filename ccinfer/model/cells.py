"""Encode rows of evidence, from any data frame, as an integer code for each cell."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ccinfer.errors import UnknownStateError
from ccinfer.model.network import Network
from ccinfer.model.question import Evidence, read_variables
from ccinfer.model.spelling import spelt
from ccinfer.model.states import StateFinder
from ccinfer.support.arrays import Booleans, Floats, Integers, log

_FEW_ROWS = 16  # for which it is quicker to take all cells at once than to take each column


class Column(NamedTuple):
    """What the codes of one column mean.

    A code below `size` is that state, `size` itself is a missing value, and `size + 1 + k` is
    `sets[k]`.
    """

    variable: int
    size: int
    sets: Sequence[Booleans | Floats]
    """Each is a mask over the states, or a weight for each state if the evidence is soft."""

    def allowed_by(self, code: int) -> Booleans | Floats:
        """Return the mask or the weights that a code puts on the states."""
        if code > self.size:
            return self.sets[code - self.size - 1]
        return np.asarray((np.arange(self.size) == code) | (code == self.size))

    def log_weights(self, codes: Integers) -> Floats:
        """Return what each code allows, as a row of logs."""
        distinct_codes, places = np.unique(codes, return_inverse=True)
        return log(list(map(self.allowed_by, distinct_codes.tolist())))[places]


class Rows(NamedTuple):
    """An encoded data frame, in which equal rows are stored once."""

    columns: Sequence[Column]
    codes: Integers
    """The distinct rows, with a code for each column."""
    inverse: Integers
    """For each of the user's rows, its index in `codes`."""

    @property
    def variables(self) -> list[int]:
        return [column.variable for column in self.columns]

    def log_weights(self, rows: slice, columns: Iterable[int]) -> Floats:
        """Return the weights of some columns, end to end."""
        codes = self.codes[rows]
        tables = (self.columns[k].log_weights(codes[:, k]) for k in columns)
        return np.hstack([np.empty((len(codes), 0)), *tables])

    def evidence(self, row: int) -> Evidence:
        states = []
        subsets = []
        for column, code in zip(self.columns, self.codes[row].tolist(), strict=True):
            if code < column.size:
                states.append((column.variable, code))
            elif code > column.size:
                subsets.append((column.variable, tuple(log(column.allowed_by(code)).tolist())))
        return Evidence(tuple(sorted(states)), subsets=tuple(sorted(subsets)))


def read_rows(network: Network, frame: pd.DataFrame, numbers: str = "auto") -> Rows:
    """Encode a frame. All the columns of one node of a dynamic network are read together."""
    variables = read_variables(network, frame.columns.tolist())
    width = len(network.template.names) // 2 if network.template else len(network.names)
    columns_by_node = defaultdict(list)
    for index, variable in enumerate(variables):
        columns_by_node[variable % width].append(index)
    all_cells = frame.to_numpy(object) if len(frame) <= _FEW_ROWS else None
    codes = np.empty((len(frame), len(variables)), dtype=np.int32)
    columns = dict[int, Column]()
    for indices in columns_by_node.values():
        cells = cells_of(frame, indices) if all_cells is None else all_cells[:, indices].ravel()
        first = variables[indices[0]]
        name = network.names[first]
        states = network.states[first]
        finder = StateFinder(name, states, may_be_encoded=True, numbers=numbers)
        value_of_cell, values = factorize(cells)
        finder.read_alike(values)
        code_of_value = []
        sets = []
        for value_index, value in enumerate(values):
            try:
                if finder.is_several(value):
                    sets.append(finder.find_all(value))
                    code_of_value.append(len(states) + len(sets))
                else:
                    code_of_value.append(finder.find(value))
            except UnknownStateError as error:
                first_cell = int((value_of_cell == value_index).argmax())
                row, place = divmod(first_cell, len(indices))
                column_name = frame.columns[indices[place]]
                message = str(error).replace(spelt(name), spelt(column_name), 1)
                row_label = frame.index.tolist()[row]
                raise UnknownStateError(f"In row {row_label!r}: {message}") from None
        code_of_value.append(len(states))  # for missing cells, whose value has the index -1
        codes[:, indices] = np.array(code_of_value)[value_of_cell].reshape(-1, len(indices))
        columns |= {index: Column(variables[index], len(states), sets) for index in indices}
    return Rows([columns[index] for index in range(len(variables))], *distinct(codes))


def cells_of(frame: pd.DataFrame, indices: Sequence[int]) -> pd.Series | NDArray[Any]:
    """Return the cells of some columns, row by row."""
    if len(indices) == 1:
        return frame.iloc[:, indices[0]]
    part = frame if len(indices) == frame.shape[1] else frame.iloc[:, indices]
    is_numeric = all(dtype.kind in ("i", "f") for dtype in set(part.dtypes))
    cells = part.to_numpy() if is_numeric else part.to_numpy(object)
    return cells.ravel()


def as_pandas(X: Any) -> Any:
    """Convert a frame of polars, narwhals or Arrow. Anything else is left as it is."""
    if isinstance(X, pd.DataFrame):
        return X
    if hasattr(X, "to_pydict"):
        return pd.DataFrame(X.to_pydict())
    if hasattr(X, "get_column"):
        return pd.DataFrame({name: X.get_column(name).to_list() for name in X.columns})
    return X


def as_frame(X: object) -> pd.DataFrame:
    frame = as_pandas(X)
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(
            "X must be a DataFrame with a column for each variable, from pandas, polars or Arrow, "
            f"not {type(X).__name__}."
        )
    return frame


def factorize(column: pd.Series | NDArray[Any]) -> tuple[Integers, Sequence[Any]]:
    """Do as pandas does for a series or an array, but also for cells that are lists or sets."""
    if len(column) == 1 and type(column) is np.ndarray and type(column[0]) in (str, int, bool):
        return np.zeros(1, int), [column[0]]  # spares a single row pandas's overhead
    try:
        codes, values = pd.factorize(column)
    except TypeError:
        column = pd.Series(column)
        keys = column.map(
            lambda cell: cell if pd.api.types.is_hashable(cell) else (list, repr(cell))
        )
        codes, _ = pd.factorize(keys)
        present, firsts = np.unique(codes, return_index=True)
        values = column.iloc[firsts[present >= 0]].tolist()
    return codes, values


def distinct(codes: Integers) -> tuple[Integers, Integers]:
    """Return the distinct rows in order of first appearance, and each row's index among them."""
    if len(codes) == 1:
        return codes, np.zeros(1, np.int64)
    # Each row is read as one number, with a digit for each column.
    keys = np.zeros(len(codes), np.int64)
    key_bound = 1
    for column in codes.T:
        radix = int(column.max(initial=0)) + 1
        if key_bound * radix >= 2**62:  # renumber the keys before they overflow
            keys = pd.factorize(keys)[0]
            key_bound = len(codes)
        keys = keys * radix + column
        key_bound *= radix
    inverse, distinct_keys = pd.factorize(keys)
    first_rows = np.empty(len(distinct_keys), np.int64)
    first_rows[inverse[::-1]] = np.arange(len(codes))[::-1]  # backwards, as the last write stays
    return codes[first_rows], inverse
