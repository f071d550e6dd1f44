"""Learn the CPDs of a Bayesian network from rows with gaps, by expectation-maximisation.

`em` has the loop and `start` the initial network. The E-step is in `counts`, `noisy` and
`sequences`, and the M-step in `parameters`.
"""
