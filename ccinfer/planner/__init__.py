"""The one place that finds an order, prices the forms, tests their fit and keeps the result."""

from ccinfer.planner.planner import Planner

__all__ = ["Planner"]
