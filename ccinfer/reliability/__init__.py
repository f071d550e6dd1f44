"""Minimal cut sets, importance and uncertain rates, for any network of gates."""

from ccinfer.reliability.cut_sets import minimal_cut_sets
from ccinfer.reliability.measures import importance
from ccinfer.reliability.parameters import read_parameters

__all__ = ["importance", "minimal_cut_sets", "read_parameters"]
