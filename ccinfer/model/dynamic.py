"""Unroll a dynamic Bayesian network from its template, which is its first two slices.

Variable k of slice t has the number t * width + k, where width counts the variables of a slice.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from numbers import Integral
from typing import Any, TypeVar

import numpy as np

from ccinfer.errors import TooLargeError, warn
from ccinfer.model.graph import Factor, FactorGraph
from ccinfer.model.links import chained
from ccinfer.model.network import Network
from ccinfer.model.record import DYNAMIC, Entry, ModelRecord
from ccinfer.model.spelling import spelt
from ccinfer.support.garbage import collector_paused

Item = TypeVar("Item")

_MOST_VARIABLES = 5_000_000


def is_template(network: Network) -> bool:
    return network.record.kind == DYNAMIC


def slice_count(network: Network) -> int:
    return slice_of(network.names[-1]) + 1


def interface_of(template: Network) -> tuple[int, ...]:
    """Return the variables of the first slice that have a child in the second."""
    width = len(template.names) // 2
    scopes = (scope for scope, _ in template.record.tables[width:])
    return tuple(sorted({variable for scope in scopes for variable in scope if variable < width}))


def cpd_owner(network: Network, variable: int) -> int:
    """Return the variable whose CPD, in the user's model, this one has."""
    template = network.template
    if template is None:
        return variable
    width = len(template.names) // 2
    first = variable % width
    second = first + width
    if variable < width:
        return second if first in template.record.borrowers else first
    return first if second in template.record.borrowers else second


def slice_of(name: Any) -> int:
    """Return the slice in a variable's name, which must be a pair (node, slice)."""
    try:
        _, time = name
    except (TypeError, ValueError):
        time = None
    if isinstance(name, str) or not (type(time) is int or isinstance(time, Integral)):
        raise ValueError(
            f"A dynamic network's variables are pairs (name, slice), not {spelt(name)}."
        )
    if time < 0:
        raise ValueError(f"The slice of {spelt(name)} is negative. The first slice is 0.")
    return int(time)


def slices_for(arguments: Iterable[Any]) -> int:
    """Count the slices that lists of names, dicts, data frames and factors reach: at least two."""
    return 1 + max([1, *map(slice_of, _names_in(arguments))])


def is_static(template: Network, later: int) -> bool:
    """Tell whether a variable of the second slice only copies itself from the slice before.

    That is how a static node, which has one state for all time, is represented.
    """
    scope, table = template.record.tables[later]
    earlier = later - len(template.names) // 2
    if list(scope[1:]) != [earlier] or not isinstance(table, np.ndarray):
        return False
    return bool((np.diagonal(table) == 1).all())


def warn_of_static(network: Network, intervened: Iterable[int]) -> None:
    """Warn of an intervention on a static node in any slice but the first."""
    if network.template is None:
        return
    width = len(network.template.names) // 2
    for variable in intervened:
        first = variable % width
        if variable >= width and is_static(network.template, first + width):
            warn(
                f"{spelt(network.names[variable])} only copies its earlier slices, and do leaves "
                f"those as they were. To set it for all time, set {spelt(network.names[first])}.",
                UserWarning,
            )


def _names_in(arguments: Iterable[Any]) -> Iterator[Any]:
    for argument in arguments:
        if hasattr(argument, "keys"):
            yield from argument.keys()
        elif isinstance(argument, Iterable) and not isinstance(argument, str):
            for item in argument:
                yield from getattr(item, "variables", [item])


@collector_paused()
def unroll(template: Network, slices: int) -> Network:
    """Return a Bayesian network of this many slices. Later ones share the second's tables."""
    record = template.record
    width = len(template.names) // 2
    if slices * template.size / 2 > _MOST_VARIABLES:
        raise TooLargeError(
            f"{slices:,} slices are over the limit of {_MOST_VARIABLES:,} variables."
        )
    nodes: list[Any] = list(record.names[:width])
    factors = _Unrolled(template.graph.factors[: 2 * width], slices, _shifted_factor)
    tables = _Unrolled(record.tables, slices, _shifted_table)
    names = [(node, time) for time in range(slices) for node, _ in nodes]
    states = list(record.states[:width]) * slices
    record = ModelRecord("DiscreteBayesianNetwork", names, states, tables)
    if template.links:
        graph, links = chained(record, factors)
        return Network(record, graph, True, template, links, template.is_partial)
    graph = FactorGraph(dict(enumerate(map(len, states))), factors)
    return Network(record, graph, True, template, is_partial=template.is_partial)


class _Unrolled(Sequence[Item]):
    """The factors or tables of all slices.

    They are made on first use, because a pass over the slices needs only the first two.
    """

    def __init__(
        self, first_two: Sequence[Item], slices: int, shifted: Callable[[Item, int], Item]
    ) -> None:
        self._first_two = first_two
        self._slices = slices
        self._shifted = shifted

    def __len__(self) -> int:
        return len(self._first_two) // 2 * self._slices

    def __getitem__(self, index: Any) -> Any:
        return self._items[index]

    def __iter__(self) -> Iterator[Item]:
        return iter(self._items)

    @cached_property
    @collector_paused()
    def _items(self) -> list[Item]:
        width = len(self._first_two) // 2
        later = self._first_two[width:]
        shifts = range(width, len(self) - width, width)
        items = list(self._first_two)
        for shift in shifts:
            items += [self._shifted(item, shift) for item in later]
        return items


def _shifted_factor(factor: Factor, shift: int) -> Factor:
    return Factor(tuple(variable + shift for variable in factor.scope), factor.log_values)


def _shifted_table(entry: Entry, shift: int) -> Entry:
    scope, table = entry
    return [variable + shift for variable in scope], table
