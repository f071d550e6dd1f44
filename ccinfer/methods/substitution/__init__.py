"""Variable elimination, after functions have been substituted away."""
