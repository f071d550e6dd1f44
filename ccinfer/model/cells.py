"""Rows of evidence, from any data frame, as a code for each cell."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ccinfer.errors import UnknownStateError
from ccinfer.model.network import Network
from ccinfer.model.question import Evidence, read_variables
from ccinfer.model.spelling import spelt
from ccinfer.model.states import StateFinder
from ccinfer.support.arrays import Booleans, Floats, Integers, log

_FEW_ROWS = 16  # for which it is quicker to take all cells at once than to take each column


class Column(NamedTuple):
    """A single state is its own code. Next comes a gap, and then each set of states."""

    variable: int
    size: int
    sets: Sequence[Booleans | Floats]
    """Weights in place of truths are soft evidence."""

    def allowed_by(self, code: int) -> Booleans | Floats:
        if code > self.size:
            return self.sets[code - self.size - 1]
        return np.asarray((np.arange(self.size) == code) | (code == self.size))

    def log_weights(self, codes: Integers) -> Floats:
        """Return what each code allows, as a row of logs."""
        kinds, places = np.unique(codes, return_inverse=True)
        return log(list(map(self.allowed_by, kinds.tolist())))[places]


class Rows(NamedTuple):
    columns: Sequence[Column]
    codes: Integers
    """A row for each distinct one."""
    inverse: Integers
    """Which of them each of the user's rows is."""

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
    """All the columns of one node of a dynamic network are read as one."""
    variables = read_variables(network, frame.columns.tolist())
    width = len(network.template.names) // 2 if network.template else len(network.names)
    groups = defaultdict(list)
    for index, variable in enumerate(variables):
        groups[variable % width].append(index)
    few = frame.to_numpy(object) if len(frame) <= _FEW_ROWS else None
    codes = np.empty((len(frame), len(variables)), dtype=np.int32)
    columns = dict[int, Column]()
    for indices in groups.values():
        cells = cells_of(frame, indices) if few is None else few[:, indices].ravel()
        first = variables[indices[0]]
        name = network.names[first]
        states = network.states[first]
        finder = StateFinder(name, states, may_be_encoded=True, numbers=numbers)
        which, values = factorize(cells)
        finder.read_alike(values)
        found = []
        sets = []
        for code, value in enumerate(values):
            try:
                if finder.is_several(value):
                    sets.append(finder.find_all(value))
                    found.append(len(states) + len(sets))
                else:
                    found.append(finder.find(value))
            except UnknownStateError as error:
                row, place = divmod(int((which == code).argmax()), len(indices))
                message = str(error).replace(spelt(name), spelt(frame.columns[indices[place]]), 1)
                raise UnknownStateError(
                    f"In row {frame.index.tolist()[row]!r}: {message}"
                ) from None
        codes[:, indices] = np.array([*found, len(states)])[which].reshape(-1, len(indices))
        columns |= {index: Column(variables[index], len(states), sets) for index in indices}
    return Rows([columns[index] for index in range(len(variables))], *distinct(codes))


def cells_of(frame: pd.DataFrame, indices: Sequence[int]) -> Any:
    """Return the cells of some columns, row by row."""
    if len(indices) == 1:
        return frame.iloc[:, indices[0]]
    part = frame if len(indices) == frame.shape[1] else frame.iloc[:, indices]
    kinds = {dtype.kind for dtype in set(part.dtypes)}
    return (part.to_numpy() if kinds <= set("if") else part.to_numpy(object)).ravel()


def as_pandas(X: Any) -> Any:
    """Convert a frame of polars, narwhals or Arrow. Anything else is left as it is."""
    if isinstance(X, pd.DataFrame):
        return X
    if hasattr(X, "to_pydict"):
        return pd.DataFrame(X.to_pydict())
    if hasattr(X, "get_column"):
        return pd.DataFrame({name: X.get_column(name).to_list() for name in X.columns})
    return X


def as_frame(X: Any) -> pd.DataFrame:
    frame = as_pandas(X)
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(
            "X must be a DataFrame with a column for each variable, from pandas, polars or Arrow, "
            f"not {type(X).__name__}."
        )
    return frame


def factorize(column: Any) -> tuple[Integers, Sequence[Any]]:
    """Do as pandas does for a series or an array, but also for cells that are lists or sets."""
    if len(column) == 1 and type(column) is np.ndarray and type(column[0]) in (str, int, bool):
        return np.zeros(1, int), [column[0]]  # one row is worth not asking pandas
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
    """Keep the order in which rows first appear. Each column splits the groups so far."""
    if len(codes) == 1:
        return codes, np.zeros(1, np.int64)
    groups = np.zeros(len(codes), np.int64)
    most = 1
    for column in codes.T:
        if most * (size := int(column.max(initial=0)) + 1) >= 2**62:
            groups = pd.factorize(groups)[0]
            most = len(codes)
        groups = groups * size + column
        most = most * size
    inverse, found = pd.factorize(groups)
    firsts = np.empty(len(found), np.int64)
    firsts[inverse[::-1]] = np.arange(len(codes))[::-1]
    return codes[firsts], inverse
