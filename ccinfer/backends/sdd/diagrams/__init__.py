"""Compile gates to SDDs on a right-linear vtree, which are binary decision diagrams (Bryant, 1986).

Negation is a bit on an edge: a complement edge (Brace, Rudell and Bryant, 1990). A *module*, which
is a gate that shares no basic event with the rest, is compiled apart (Dutuit and Rauzy, 1996).

| File        | Job                                                  |
|-------------|------------------------------------------------------|
| `compiler`  | compiles each module, racing several variable orders |
| `store`     | holds the nodes, and collects garbage                |
| `kernels`   | conjoins two diagrams                                |
| `lowering`  | joins the modules into one arithmetic circuit        |
| `smoothing` | writes one diagram into that circuit                 |
| `families`  | finds the minimal cut sets of a diagram              |
"""

from ccinfer.backends.sdd.diagrams.compiler import Diagram, DiagramCompiler
from ccinfer.backends.sdd.diagrams.lowering import lower

__all__ = ["Diagram", "DiagramCompiler", "lower"]
