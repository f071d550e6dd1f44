"""A compiler from clauses to a decision-DNNF.

Inside it, literal `2 v + 1` says that variable v is true, and `2 v` that it is false.
"""

from ccinfer.methods.counting.topdown.circuit import Circuit
from ccinfer.methods.counting.topdown.compiler import Compiler

__all__ = ["Circuit", "Compiler"]
