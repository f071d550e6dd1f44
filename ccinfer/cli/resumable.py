"""`--checkpoint`: resume from a file, and save to it at intervals."""

import time
from pathlib import Path

from ccinfer.engine.anytime import Anytime
from ccinfer.engine.run import Run
from ccinfer.estimator import CollapsedCompilationInference
from ccinfer.model.network import Network
from ccinfer.model.question import Question
from ccinfer.saving import estimates

_LEAST_INTERVAL = 1.0
_WORK_PER_SAVE = 20  # so that saving takes at most a twentieth of the time


class Checkpoint:
    def __init__(self, path: Path, infer: CollapsedCompilationInference) -> None:
        if not path.parent.is_dir():
            raise ValueError(f"The folder of the checkpoint {path} does not exist.")
        self._path, self._infer = path, infer
        self._next = time.monotonic() + _LEAST_INTERVAL
        infer._after_round = self._save_if_due

    def resume(self, network: Network, question: Question) -> bool:
        """Give the estimator the saved work, if there is a file. Refuse one for other work."""
        if not self._path.exists():
            return False
        saved = estimates.load(self._path)
        if saved.work is None:
            raise ValueError(f"The checkpoint {self._path} holds no estimate.")
        asked = saved.work.asked
        for what, agrees in (
            ("another model", asked.network.equals(network)),
            ("other evidence", asked.question.evidence == question.evidence),
            ("another question", asked.question.answers(question)),
        ):
            if not agrees:
                raise ValueError(
                    f"The checkpoint {self._path} was made for {what}. Name a new file."
                )
        self._infer._restore(saved.work, is_fitted=isinstance(saved.work, Run))
        return True

    def save(self, work: Anytime) -> None:
        started = time.monotonic()
        saved = estimates.Saved(self._infer.get_params(deep=False), work, isinstance(work, Run))
        estimates.save(self._path, work.asked.network, saved)
        now = time.monotonic()
        self._next = now + max(_LEAST_INTERVAL, _WORK_PER_SAVE * (now - started))

    def _save_if_due(self, work: Anytime) -> None:
        if work.is_worth_keeping and time.monotonic() >= self._next:
            self.save(work)
