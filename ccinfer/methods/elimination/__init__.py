"""Exact answers from dense tables."""
