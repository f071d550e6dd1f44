"""Small helpers that every layer needs. None of them is public."""
