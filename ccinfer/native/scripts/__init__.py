"""What those processes run. The solvers import nothing of ccinfer, and so start at once."""
