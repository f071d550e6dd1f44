"""Loopy belief propagation (Pearl, 1988; Yedidia, Freeman and Weiss, 2005).

Each factor tells each of its variables what the others suggest, as if they were independent. That
is exact on a tree, takes milliseconds, and has no error bar. So it is the first answer, and guides
the samplers, which in turn say how far to trust it.
"""
