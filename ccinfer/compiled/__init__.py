"""A compiled model: one interface, and the forms behind it. Compilers are in `backends/`."""
