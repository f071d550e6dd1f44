"""An Open-PSA model's probabilities over time, or under its uncertainty."""

from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from ccinfer.engine.settings import is_positive
from ccinfer.formats.models import Paths, as_paths
from ccinfer.formats.openpsa import MISSION_TIME, Plant, read_documents
from ccinfer.methods.parameters import RandomState, make_rng
from ccinfer.support.arrays import Floats
from ccinfer.support.garbage import collector_paused


@collector_paused()
def read_parameters(
    path: Paths,
    *,
    mission_time: ArrayLike = MISSION_TIME,
    draws: int | None = None,
    random_state: RandomState = None,
) -> dict[str, Floats]:
    """Return the `parameters` for a compiled model, with a row for each time or for each draw.

    Parameters
    ----------
    path : str, path or list
        An Open-PSA model, as for `read_model`.
    mission_time : float or array, default=8760
        In hours. An array gives a row for each, with every random deviate at its mean.
    draws : int, optional
        Give this many rows, drawn from the deviates. Events that share a parameter share its draw.
    random_state : int, Generator or RandomState, optional
        For the draws.

    Returns
    -------
    dict
        For each basic event, an array ``(rows, 2)`` with the probabilities of False and of True.
        An event that is always 0 or 1 is left out, since the model has it already.

    Examples
    --------
    >>> read_parameters(EXAMPLES / "cooling.xml", mission_time=[0, 24, 720])["pump-a"].shape
    (3, 2)
    """
    if draws is not None and not is_positive(draws, Integral):
        raise ValueError(f"draws must be None or a positive integer, not {draws!r}.")
    if draws and np.ndim(mission_time):
        raise ValueError("Give an array of mission times, or draws, but not both.")
    plant = Plant(read_documents(as_paths(path)))
    rows = draws or np.size(mission_time)
    found = {}
    for name, value in plant.probabilities(
        np.atleast_1d(mission_time), draws or 0, make_rng(random_state)
    ):
        if np.ndim(value) or 0 < value < 1:
            found[name] = np.column_stack(
                [np.broadcast_to(1 - value, rows), np.broadcast_to(value, rows)]
            )
    return found
