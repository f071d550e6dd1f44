"""Questions other than marginals, each answered by the same engine."""
