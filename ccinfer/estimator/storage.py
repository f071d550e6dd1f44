"""Move an estimator's state into a saved file and back. The format is `ccinfer.saving`'s."""

from pathlib import Path
from typing import TypeVar

from ccinfer.estimator.arguments import FilePath
from ccinfer.estimator.base import InferenceBase
from ccinfer.saving import estimates

_Estimator = TypeVar("_Estimator", bound=InferenceBase)


def save(infer: InferenceBase, path: FilePath) -> None:
    session = infer._session
    with session.lock:
        # Building these checks the parameters, so that no invalid one is saved.
        _ = infer._settings
        _ = infer._limits()
        work = session.current
        network = work.asked.network if work else session.convert(infer.model)
        is_fitted = session.fitted is not None
        saved = estimates.Saved(infer._parameters, work, is_fitted, session.last_search)
        estimates.save(Path(path), network, saved)


def load(cls: type[_Estimator], path: FilePath) -> _Estimator:
    saved = estimates.load(Path(path))
    infer = cls(**saved.parameters)
    if saved.work is not None:
        infer._session.restore(infer._parameters, saved.work, is_fitted=saved.is_fitted)
    if saved.search is not None:
        infer._session.last_search = saved.search
    return infer
