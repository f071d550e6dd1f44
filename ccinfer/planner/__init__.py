"""Chooses how to answer exactly: finds an order, prices the compiled forms, and keeps the result.

`planner.Planner` is the way in. It tries `slices`, `repeated` and `small`, which need no search,
and otherwise poses a problem with `shaping`. The other modules each serve one kind of question.
"""

from ccinfer.planner.planner import Planner

__all__ = ["Planner"]
