"""A top-down compiler from clauses to a decision-DNNF.

It records the trace of an exhaustive DPLL search, with component caching and clause learning.
Inside it, literal `2 v + 1` says that variable v is true, and `2 v` that it is false.

| File         | Job                                                          |
|--------------|--------------------------------------------------------------|
| `compiler`   | sets the search up, and runs it in turns                     |
| `search`     | branches, and caches the node of each component              |
| `components` | splits what is left of the formula, and picks what to decide |
| `clauses`    | propagates, probes and learns                                |
| `unfinished` | makes a circuit of a search that has not ended               |
| `lowering`   | turns the result, a `circuit`, into an arithmetic circuit    |
"""

from ccinfer.backends.topdown.circuit import Decisions
from ccinfer.backends.topdown.compiler import Compiler
from ccinfer.backends.topdown.lowering import lower

__all__ = ["Compiler", "Decisions", "lower"]
