"""The exceptions and warnings that ccinfer raises on purpose."""

import inspect
import warnings

from sklearn.exceptions import ConvergenceWarning


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Warn at the user's line, however deep in ccinfer this is called."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith(("ccinfer.", "contextlib")):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)


class ImpossibleEvidenceError(ValueError):
    """The evidence is proven to have probability zero."""

    def __init__(
        self, message: str = "The evidence is impossible: the model gives it probability zero."
    ) -> None:
        super().__init__(message)


class AllSamplesRejectedError(RuntimeError):
    """No sample had a positive weight, but the evidence is not proven to be impossible."""


class UnknownStateError(ValueError, KeyError):
    """A variable has no such state. It is also a KeyError, which is what pgmpy raises."""

    __str__ = ValueError.__str__  # KeyError would put the message in quotes


class UnsupportedModelError(TypeError, ValueError, NotImplementedError):
    """The model is not a discrete network. pgmpy raises each of these bases for that."""


class TooLargeError(ValueError):
    """A circuit or a table would not fit within its limit."""


class OutOfTimeError(Exception):
    """A step that cannot finish in time gave up. It never reaches the user."""


def require(condition: object, what: str) -> None:
    """Kernels do not check their indices, so whatever they will read from a file is checked."""
    if not condition:
        raise ValueError(f"its {what} is not consistent")
