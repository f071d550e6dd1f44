"""Models as integer-indexed factor graphs, and the way there from pgmpy."""
