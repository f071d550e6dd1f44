"""One evaluator for circuits, into which SDDs, gate diagrams and decision-DNNFs are lowered."""

from ccinfer.compiled.flat.circuit import FlatCircuit
from ccinfer.compiled.flat.form import Flat

__all__ = ["Flat", "FlatCircuit"]
