"""Online collapsed importance sampling, without replacement."""
