"""Notice when a pgmpy model has been edited, far more cheaply than converting it again.

Every query pays for `matches`, so its loops are all inside `map` and `==`, and it copies no table.
"""

from contextlib import suppress
from operator import attrgetter
from typing import Any

import numpy as np

from ccinfer.model.implicit import ImplicitCPD
from ccinfer.support.garbage import collector_paused

_VALUES = attrgetter("values")
_SCOPE = attrgetter("variables")
_STATES = attrgetter("state_names")
_SHAPE = attrgetter("shape")


class Snapshot:
    """A copy of the bytes of a model's tables, and of its outline, which is everything else."""

    @collector_paused()
    def __init__(self, model: Any) -> None:
        self._outline: tuple[Any, ...] = ()
        with suppress(AttributeError, TypeError):  # not a discrete model: converting will say so
            tables, (*fixed, arcs, scopes, state_names) = _read(model)
            self._bytes = [table.tobytes() for table in tables]
            # Containers are copied, as they can be edited in place. The names in them are not,
            # as some compare by identity.
            copies: dict[object, Any] = {}  # shared, so that fewer have to be fetched

            def shared_copy(states: Any) -> Any:
                key = (type(states), *map(id, states))
                return copies.setdefault(key, states[:])

            def copy_states(named: dict[Any, Any]) -> dict[Any, Any]:
                return {name: shared_copy(states) for name, states in named.items()}

            self._outline = (
                *fixed,
                {node: dict(others) for node, others in arcs.items()},
                [scope[:] for scope in scopes],
                [copy_states(named) for named in state_names],
            )

    def matches(self, model: Any) -> bool:
        try:
            tables, outline = _read(model)
            # `startswith` reads an array's buffer in place. The outline has the shapes.
            return outline == self._outline and all(map(bytes.startswith, self._bytes, tables))
        except (AttributeError, TypeError, ValueError):
            return False


def _read(model: Any) -> tuple[list[Any], tuple[Any, ...]]:
    """Return the model's tables and its outline, with no copies."""
    sources = getattr(model, "cpds", None) or getattr(model, "factors", ())
    plain = sources
    gates = []
    if any(issubclass(kind, ImplicitCPD) for kind in set(map(type, sources))):
        plain = [source for source in sources if not isinstance(source, ImplicitCPD)]
        gates = [getattr(source, "definition", None) for source in sources]
    tables = list(map(np.ascontiguousarray, map(_VALUES, plain)))
    arcs = model._adj  # the public views of a graph take ten times as long to walk
    scopes = list(map(_SCOPE, sources))
    states = list(map(_STATES, sources))
    return tables, (type(model), gates, list(map(_SHAPE, tables)), list(arcs), arcs, scopes, states)
