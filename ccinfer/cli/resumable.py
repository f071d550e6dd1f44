"""The estimator as the commands use it: it can resume from a file, and save to it at intervals."""

import time
from dataclasses import replace
from pathlib import Path

from ccinfer.engine.anytime import Anytime
from ccinfer.engine.diagnosis import warn_if_poor
from ccinfer.engine.run import Run
from ccinfer.estimator import CollapsedCompilationInference
from ccinfer.model.network import Network
from ccinfer.model.question import Question
from ccinfer.saving import estimates
from ccinfer.session import Request

_LEAST_INTERVAL = 1.0
_WORK_PER_SAVE = 20  # so that saving takes at most a twentieth of the time


class Resumable(CollapsedCompilationInference):
    _checkpoint: Path | None = None
    _next_save = 0.0

    @property
    def network(self) -> Network:
        return self._session.convert(self.model)

    @property
    def has_answer(self) -> bool:
        return self._session.current is not None and self._session.current.has_answer

    def warn_if_poor(self) -> None:
        """Give the warning that an interrupted call never reached."""
        if isinstance(self._work, Run):
            warn_if_poor(self._work, self._request().limits)

    def use_checkpoint(self, path: Path, question: Question) -> bool:
        """Save to `path` from now on. Return whether it held work on `question` to resume."""
        if not path.parent.is_dir():
            raise ValueError(f"The folder of the checkpoint {path} does not exist.")
        if exists := path.exists():
            work = _load(path, self.network, question)
            self._session.restore(self._parameters, work, is_fitted=isinstance(work, Run))
        self._checkpoint, self._next_save = path, time.monotonic() + _LEAST_INTERVAL
        return exists

    def save_checkpoint(self, work: Anytime | None = None) -> None:
        """Save `work`, which may still be under way, or else the stored work."""
        if self._checkpoint is not None:
            started, work = time.monotonic(), work or self._work
            saved = estimates.Saved(self._parameters, work, isinstance(work, Run))
            estimates.save(self._checkpoint, work.asked.network, saved)
            now = time.monotonic()
            self._next_save = now + max(_LEAST_INTERVAL, _WORK_PER_SAVE * (now - started))

    def _request(self, show_progress: bool = False) -> Request:
        return replace(super()._request(show_progress), after_round=self._save_if_due)

    def _save_if_due(self, work: Anytime) -> None:
        if work.is_worth_keeping and time.monotonic() >= self._next_save:
            self.save_checkpoint(work)


def _load(path: Path, network: Network, question: Question) -> Anytime:
    if (work := estimates.load(path).work) is None:
        raise ValueError(f"The checkpoint {path} holds no estimate.")
    for what, agrees in (
        ("another model", work.asked.network.equals(network)),
        ("other evidence", work.asked.question.evidence == question.evidence),
        ("another question", work.asked.question.answers(question)),
    ):
        if not agrees:
            raise ValueError(f"The checkpoint {path} was made for {what}. Name a new file.")
    return work
