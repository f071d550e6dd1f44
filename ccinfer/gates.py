"""CPDs that need no table, for logic and for causes that act on their own."""

from ccinfer.model.gates import Gate, NoisyMax, NoisyOr

__all__ = ["Gate", "NoisyMax", "NoisyOr"]
