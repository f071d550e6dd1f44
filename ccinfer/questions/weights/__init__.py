"""One model under many sets of weights: what `CompiledModel` is made of."""
