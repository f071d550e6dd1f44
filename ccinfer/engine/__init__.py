"""Plan the work for one question, do it in rounds, and judge the result."""
