"""An Open-PSA model's probabilities over time, or under its uncertainty."""

from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from ccinfer.engine.settings import is_positive
from ccinfer.formats.models import Paths, as_paths
from ccinfer.formats.openpsa import MISSION_TIME, OpenPsaModel, read_documents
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
    path : str, path-like or list of those
        An Open-PSA model, as for `read_model`.
    mission_time : float or array, default=8760
        In hours. An array gives a row for each, with every random deviate at its mean.
    draws : int, optional
        Give this many rows, drawn from the deviates. Events that share a parameter share its draw.
    random_state : int, Generator or RandomState, optional
        The seed or the generator for the draws.

    Returns
    -------
    dict
        For each basic event, an array ``(rows, 2)`` with the probabilities of False and of True.
        An event that is always 0 or 1 is left out, since the model has it already.

    Examples
    --------
    A pump that fails at a rate of once in a thousand hours:

    >>> import tempfile
    >>> from pathlib import Path
    >>> from ccinfer.reliability import read_parameters
    >>> xml = '''
    ... <opsa-mef><model-data><define-basic-event name="pump">
    ...   <exponential><float value="0.001"/><system-mission-time/></exponential>
    ... </define-basic-event></model-data></opsa-mef>
    ... '''
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = Path(folder, "pump.xml")
    ...     _ = path.write_text(xml)
    ...     parameters = read_parameters(path, mission_time=[0, 100, 1000])
    >>> parameters["pump"].round(3).tolist()
    [[1.0, 0.0], [0.905, 0.095], [0.368, 0.632]]
    """
    if draws is not None and not is_positive(draws, Integral):
        raise ValueError(f"draws must be None or a positive integer, not {draws!r}.")
    if draws and np.ndim(mission_time):
        raise ValueError("Give an array of mission times, or draws, but not both.")
    model = OpenPsaModel(read_documents(as_paths(path)))
    rows = draws or np.size(mission_time)
    times = np.atleast_1d(mission_time)
    parameters = {}
    for name, probability in model.probabilities(times, draws or 0, make_rng(random_state)):
        if np.ndim(probability) or 0 < probability < 1:
            column = np.broadcast_to(probability, rows)
            parameters[name] = np.column_stack([1 - column, column])
    return parameters
