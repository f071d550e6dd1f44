"""Dense tables as a compiled model: variable elimination, and the way back through it."""

from ccinfer.compiled.dense.form import Dense

__all__ = ["Dense"]
