"""Knowledge compilers: the public circuit interface, and the built-in kinds of circuit."""
