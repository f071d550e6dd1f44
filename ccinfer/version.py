"""The one source of the version."""

__version__ = "0.4.0"
