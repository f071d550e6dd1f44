"""Save work at intervals while it is being done, and take it up again."""

import logging
import os
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ccinfer.engine.settings import Limits
from ccinfer.engine.work import Work
from ccinfer.model.network import Network
from ccinfer.model.question import Question
from ccinfer.saving import estimates

_LEAST_SECONDS_APART = 1.0
_WORK_PER_SAVE = 20  # so that saving takes at most a twentieth of the time


class Checkpoint:
    """The file that one call saves its work to, and resumes from. With no path it does nothing."""

    def __init__(
        self, path: str | os.PathLike[str] | None, parameters: Mapping[str, Any], *, is_fitted: bool
    ) -> None:
        self._path = None if path is None else Path(path)
        self._parameters = dict(parameters)
        self._is_fitted = is_fitted
        self._next_save = time.monotonic() + _LEAST_SECONDS_APART
        if self._path and not self._path.parent.is_dir():
            raise ValueError(f"The folder of the checkpoint {path} does not exist.")

    def resume(self, network: Network, question: Question) -> Work | None:
        """Return the work in the file, or None if there is no file yet."""
        if self._path is None or not self._path.exists():
            return None
        work = estimates.load(self._path, like=network).work
        if work is None:
            raise ValueError(f"The checkpoint {self._path} holds no estimate.")
        for what, agrees in (
            ("another model", work.asked.network is network),
            ("other evidence", work.asked.question.evidence == question.evidence),
            ("another question", work.asked.question.answers(question)),
        ):
            if not agrees:
                raise ValueError(
                    f"The checkpoint {self._path} was made for {what}. Name a new file."
                )
        logging.getLogger("ccinfer").info("resuming from %s samples", f"{work.samples:,}")
        return work

    @contextmanager
    def saving(self, work: Work, limits: Limits) -> Iterator[Limits]:
        """Yield limits that save now and then. The end of the call, or Ctrl-C, saves too."""
        save_if_due = partial(self._save_if_due, work)
        try:
            yield replace(limits, after_round=save_if_due) if self._path else limits
        except KeyboardInterrupt:
            self._save(work)
            raise
        self._save(work)

    def _save_if_due(self, work: Work) -> None:
        if time.monotonic() >= self._next_save:
            self._save(work)

    def _save(self, work: Work) -> None:
        if self._path and work.is_worth_keeping:
            started = time.monotonic()
            saved = estimates.Saved(self._parameters, work, self._is_fitted)
            estimates.save(self._path, work.asked.network, saved)
            now = time.monotonic()
            self._next_save = now + max(_LEAST_SECONDS_APART, _WORK_PER_SAVE * (now - started))
