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
        level += 1
    warnings.warn(message, category, stacklevel=level)


class ImpossibleEvidenceError(ValueError):
    """The evidence is proven to have probability zero, or the model to have no possible state.

    Parameters
    ----------
    message : str, optional
        What is impossible. The default blames the evidence.

    Attributes
    ----------
    args : tuple
        The message, as its only item.

    See Also
    --------
    AllSamplesRejectedError : Raised when there is neither a sample nor a proof.

    Examples
    --------
    In this model the grass is never wet without rain.

    >>> from pgmpy.factors.discrete import TabularCPD
    >>> from pgmpy.models import DiscreteBayesianNetwork
    >>> from ccinfer import CollapsedCompilationInference, ImpossibleEvidenceError
    >>> model = DiscreteBayesianNetwork([("rain", "wet")])
    >>> model.add_cpds(
    ...     TabularCPD("rain", 2, [[0.8], [0.2]]),
    ...     TabularCPD("wet", 2, [[1.0, 0.1], [0.0, 0.9]], ["rain"], [2]),
    ... )
    >>> try:
    ...     CollapsedCompilationInference(model).fit(evidence={"rain": 0, "wet": 1})
    ... except ImpossibleEvidenceError as error:
    ...     print(error)
    The evidence is impossible: the model gives it probability zero.
    """

    def __init__(
        self, message: str = "The evidence is impossible: the model gives it probability zero."
    ) -> None:
        super().__init__(message)


class AllSamplesRejectedError(RuntimeError):
    """No sample had a positive weight, but the evidence is not proven to be impossible.

    The evidence is very unlikely or impossible. More time or samples, or a larger `size_limit`,
    may settle which.

    Attributes
    ----------
    args : tuple
        The message, as its only item.

    Examples
    --------
    A model this small is solved exactly, but a hard one may need the handler.

    >>> from pgmpy.factors.discrete import TabularCPD
    >>> from pgmpy.models import DiscreteBayesianNetwork
    >>> from ccinfer import AllSamplesRejectedError, CollapsedCompilationInference
    >>> model = DiscreteBayesianNetwork([("rain", "wet")])
    >>> model.add_cpds(
    ...     TabularCPD("rain", 2, [[0.8], [0.2]]),
    ...     TabularCPD("wet", 2, [[1.0, 0.1], [0.0, 0.9]], ["rain"], [2]),
    ... )
    >>> inference = CollapsedCompilationInference(model)
    >>> try:
    ...     print(inference.query(["rain"], {"wet": 1}).values)
    ... except AllSamplesRejectedError:
    ...     print("No estimate yet: allow more time.")
    [0. 1.]
    """


class UnknownStateError(ValueError, KeyError):
    """A value matches no state of its variable, or more than one.

    It is a `ValueError`, and also a `KeyError`, which is what pgmpy raises.

    Parameters
    ----------
    *args : object
        The message, which names the variable and the value.

    Attributes
    ----------
    args : tuple
        The message, as its only item.

    Examples
    --------
    >>> from pgmpy.factors.discrete import TabularCPD
    >>> from pgmpy.models import DiscreteBayesianNetwork
    >>> from ccinfer import CollapsedCompilationInference
    >>> from ccinfer.errors import UnknownStateError
    >>> model = DiscreteBayesianNetwork([("rain", "wet")])
    >>> model.add_cpds(
    ...     TabularCPD("rain", 2, [[0.8], [0.2]]),
    ...     TabularCPD("wet", 2, [[1.0, 0.1], [0.0, 0.9]], ["rain"], [2]),
    ... )
    >>> try:
    ...     CollapsedCompilationInference(model).query(["rain"], {"wet": "soaked"})
    ... except UnknownStateError as error:
    ...     print(error)
    The variable 'wet' has no state 'soaked'. Its states are 0, 1.
    """

    __str__ = ValueError.__str__  # KeyError would put the message in quotes


class UnsupportedModelError(TypeError, ValueError, NotImplementedError):
    """The model is not a discrete pgmpy network.

    It is a `TypeError`, a `ValueError` and a `NotImplementedError`, as pgmpy raises each for that.

    Parameters
    ----------
    *args : object
        The message, which says what is not supported.

    Attributes
    ----------
    args : tuple
        The message, as its only item.

    Examples
    --------
    >>> from ccinfer import CollapsedCompilationInference
    >>> from ccinfer.errors import UnsupportedModelError
    >>> try:
    ...     CollapsedCompilationInference("asia.bif").query(["lung"])
    ... except UnsupportedModelError as error:
    ...     print(error)  # doctest: +ELLIPSIS
    The model must be a pgmpy DiscreteBayesianNetwork, ... not str.
    """


class TooLargeError(ValueError):
    """A circuit or a table would not fit within its limit.

    Parameters
    ----------
    *args : object
        The message, which says what is too large.

    Attributes
    ----------
    args : tuple
        The message, as its only item, if there is one.

    Examples
    --------
    >>> from ccinfer.errors import TooLargeError
    >>> from ccinfer.gates import Gate
    >>> gate = Gate("any", "or", [f"input {k}" for k in range(100)])
    >>> try:
    ...     gate.get_values()
    ... except TooLargeError as error:
    ...     print(error)  # doctest: +ELLIPSIS
    The table of the gate 'any' would have about 10^30 entries, ...
    """


class OutOfTimeError(Exception):
    """A step that cannot finish in time gave up. It never reaches the user."""


def require(condition: object, what: str) -> None:
    """Refuse a saved file in which `what` is inconsistent, as kernels do not check indices."""
    if not condition:
        raise ValueError(f"its {what} is not consistent")
