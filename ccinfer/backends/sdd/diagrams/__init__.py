"""Compile gates to SDDs on a right-linear vtree, which are binary decision diagrams (Bryant, 1986).

Negation is a bit on an edge (Brace, Rudell and Bryant, 1990). Gates that share no basic event with the
rest are compiled apart (Dutuit and Rauzy, 1996).
"""

from ccinfer.backends.sdd.diagrams.compiler import Diagram, DiagramCompiler
from ccinfer.backends.sdd.diagrams.lowering import lower

__all__ = ["Diagram", "DiagramCompiler", "lower"]
