"""A compiler from clauses to a decision-DNNF.

Inside it, literal `2 v + 1` says that variable v is true, and `2 v` that it is false.
"""

from ccinfer.backends.topdown.circuit import Decisions
from ccinfer.backends.topdown.compiler import Compiler
from ccinfer.backends.topdown.lowering import lower

__all__ = ["Compiler", "Decisions", "lower"]
