"""Solve a weighted constraint satisfaction problem with integer costs, by toulbar2."""

import itertools
from array import array
from collections.abc import Iterator
from pathlib import Path
from typing import Any


def solve(seconds: int, **problem: Any) -> Iterator[dict[str, Any]]:
    """Yield the best states that branch and bound finds, and whether it ran to its end."""
    import pytoulbar2  # noqa: PLC0415 (an optional dependency)

    with Path("model.wcsp").open("w") as file:
        file.writelines(_as_wcsp(**problem))
    network = pytoulbar2.CFN(vac=1)
    try:
        network.Read("model.wcsp")
    except network.Contradiction:
        yield {"states": None, "is_complete": True}
        return
    solution = network.Solve(timeLimit=seconds)
    states = list(solution[0]) if solution else None
    yield {"states": states, "is_complete": not network.Option.limited}


def _as_wcsp(sizes: list[int], scopes: list[list[int]], costs: str, top: int) -> Iterator[str]:
    """Yield the WCSP format, which toulbar2 reads fastest. A table lists only its nonzero costs.

    `costs` names a file with all tables end to end, and a cost of `top` means forbidden.
    """
    all_costs = iter(array("q", Path(costs).read_bytes()))
    yield f"model {len(sizes)} {max(sizes)} {len(scopes)} {top}\n{' '.join(map(str, sizes))}\n"
    for scope in scopes:
        cells = itertools.product(*(map(str, range(sizes[variable])) for variable in scope))
        pairs = zip(cells, all_costs, strict=False)  # takes only this table's costs
        rows = [f"{' '.join(cell)} {cost}\n" for cell, cost in pairs if cost]
        default_cost = 0
        header = " ".join(map(str, [len(scope), *scope, default_cost, len(rows)]))
        yield header + "\n" + "".join(rows)
