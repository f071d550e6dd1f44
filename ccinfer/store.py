"""What an estimator remembers between calls."""

import threading
from collections import OrderedDict
from typing import Any

from ccinfer.engine.run import Run
from ccinfer.model.conversion import fingerprint, to_network
from ccinfer.model.network import Network
from ccinfer.model.question import Question

_CACHED_RUNS = 16
_CACHED_INEXACT_RUNS = 2  # they hold circuits, and so take far more memory


class Store:
    """The fitted run, and a bounded cache of the runs that queries have needed."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.fitted: Run | None = None
        self.last_queried: Run | None = None
        self._cache: OrderedDict[Question, Run] = OrderedDict()
        self._parameters: list[Any] = []
        self._network: Network | None = None
        self._fingerprint: object = None

    @property
    def current(self) -> Run | None:
        """The run that `partial_fit` refines and the attributes describe."""
        return self.fitted or self.last_queried

    def network(self, model: Any) -> Network:
        """Convert `model`, unless it is unchanged since the last time."""
        if (now := fingerprint(model)) != self._fingerprint or self._network is None:
            self._network, self._fingerprint = to_network(model), now
        return self._network

    def find(self, network: Network, question: Question, parameters: list[Any]) -> Run | None:
        """Return a run that answers `question`. New parameters empty the cache."""
        if self.fitted is not None and self.fitted.problem.question.answers(question):
            return self.fitted
        parameters = [network, *parameters]
        if list(map(id, parameters)) != list(map(id, self._parameters)):
            self._cache.clear()
            self._parameters = parameters
        for known in reversed(self._cache):
            if known.answers(question):
                self._cache.move_to_end(known)
                self.last_queried = self._cache[known]
                return self.last_queried
        return None

    def remember(self, run: Run) -> None:
        self.last_queried = self._cache[run.problem.question] = run
        inexact = [question for question, cached in self._cache.items() if not cached.is_exact]
        for question in {*inexact[:-_CACHED_INEXACT_RUNS], *list(self._cache)[:-_CACHED_RUNS]}:
            del self._cache[question]

    def __getstate__(self) -> dict[str, Any]:
        return {"fitted": self.fitted, "last_queried": self.last_queried}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__ = Store().__dict__ | state
