"""List every solution of a tightly constrained model."""
