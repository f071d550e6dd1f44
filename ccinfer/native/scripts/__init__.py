"""What those processes run. The solvers import nothing of ccinfer, and so start at once.

Each solver's script has a generator `solve`, which takes the job as keyword arguments.
"""
