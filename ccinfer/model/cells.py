"""Rows of evidence, from any data frame, as a code for each cell."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ccinfer.errors import UnknownStateError
from ccinfer.model.network import Network
from ccinfer.model.question import Evidence, read_variables
from ccinfer.model.states import StateFinder
from ccinfer.support.arrays import Booleans, Floats, Integers, log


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
        states, subsets = [], []
        for column, code in zip(self.columns, self.codes[row].tolist(), strict=True):
            if code < column.size:
                states.append((column.variable, code))
            elif code > column.size:
                subsets.append((column.variable, tuple(log(column.allowed_by(code)).tolist())))
        return Evidence(tuple(sorted(states)), subsets=tuple(sorted(subsets)))


def read_rows(network: Network, frame: pd.DataFrame) -> Rows:
    variables, columns = read_variables(network, list(frame.columns)), []
    codes = np.empty((len(frame), len(variables)), dtype=np.int32)
    for index, (variable, (name, cells)) in enumerate(zip(variables, frame.items(), strict=True)):
        finder = StateFinder(name, network.states[variable], may_be_encoded=True)
        size, (which, values) = len(network.states[variable]), factorize(cells)
        found, sets = [], []
        for code, value in enumerate(values):
            try:
                if finder.is_several(value):
                    sets.append(finder.find_all(value))
                    found.append(size + len(sets))
                else:
                    found.append(finder.find(value))
            except UnknownStateError as error:
                label = frame.index.tolist()[int((which == code).argmax())]
                raise UnknownStateError(f"In row {label!r}: {error}") from None
        codes[:, index] = np.array([*found, size])[which]
        columns.append(Column(variable, size, sets))
    return Rows(columns, *_distinct(codes))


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
    if not isinstance(frame := as_pandas(X), pd.DataFrame):
        raise TypeError(
            "X must be a DataFrame with a column for each variable, from pandas, polars or Arrow, "
            f"not {type(X).__name__}."
        )
    return frame


def factorize(column: pd.Series) -> tuple[Integers, Sequence[Any]]:
    """Do as pandas does, but also for cells that are lists or sets."""
    try:
        codes, values = pd.factorize(column)
    except TypeError:
        keys = column.map(
            lambda cell: cell if pd.api.types.is_hashable(cell) else (list, repr(cell))
        )
        codes, _ = pd.factorize(keys)
        present, firsts = np.unique(codes, return_index=True)
        values = column.iloc[firsts[present >= 0]].tolist()
    return codes, values


def _distinct(codes: Integers) -> tuple[Integers, Integers]:
    """Keep the order in which rows first appear. Each column splits the groups so far."""
    groups, most = np.zeros(len(codes), np.int64), 1
    for column in codes.T:
        if most * (size := int(column.max(initial=0)) + 1) >= 2**62:
            groups, most = pd.factorize(groups)[0], len(codes)
        groups, most = groups * size + column, most * size
    inverse, found = pd.factorize(groups)
    firsts = np.empty(len(found), np.int64)
    firsts[inverse[::-1]] = np.arange(len(codes))[::-1]
    return codes[firsts], inverse
