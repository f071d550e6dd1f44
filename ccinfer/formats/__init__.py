"""Model and evidence files."""
