"""Find modes by search, and weigh them by sampling.

A mode can hold much of the mass and still be out of reach of every chain. A greedy descent finds
it anyway, since its states are each very likely. From there a mean field grows into a distribution
over the whole mode, and a mixture of those is the proposal for importance sampling.
"""
