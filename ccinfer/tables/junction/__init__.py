"""A junction tree with its zeros left out: one circuit for any evidence and any marginals."""

from ccinfer.tables.junction.circuit import UNOBSERVED, Junction

__all__ = ["UNOBSERVED", "Junction"]
