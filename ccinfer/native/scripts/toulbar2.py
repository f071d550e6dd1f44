"""Branch and bound on a weighted constraint problem with whole costs."""

import itertools
from array import array
from collections.abc import Iterator
from pathlib import Path
from typing import Any


def solve(seconds: int, **problem: Any) -> Iterator[dict[str, Any]]:
    import pytoulbar2  # noqa: PLC0415 (an optional dependency)

    with Path("model.wcsp").open("w") as file:
        file.writelines(_as_wcsp(**problem))
    network = pytoulbar2.CFN(vac=1)
    try:
        network.Read("model.wcsp")
    except network.Contradiction:
        yield {"states": None, "is_complete": True}
        return
    found = network.Solve(timeLimit=seconds)
    yield {"states": found and list(found[0]), "is_complete": not network.Option.limited}


def _as_wcsp(sizes: list[int], scopes: list[list[int]], costs: str, top: int) -> Iterator[str]:
    """Write the format that toulbar2 reads fastest. A table lists only its costs above zero."""
    every = iter(array("q", Path(costs).read_bytes()))
    yield f"model {len(sizes)} {max(sizes)} {len(scopes)} {top}\n{' '.join(map(str, sizes))}\n"
    for scope in scopes:
        cells = itertools.product(*(map(str, range(sizes[variable])) for variable in scope))
        rows = [
            f"{' '.join(cell)} {cost}\n" for cell, cost in zip(cells, every, strict=False) if cost
        ]
        yield " ".join(map(str, [len(scope), *scope, 0, len(rows)])) + "\n" + "".join(rows)
