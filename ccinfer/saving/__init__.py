"""Saved estimates. docs/saving.md describes the format."""
