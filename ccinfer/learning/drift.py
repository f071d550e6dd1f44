"""When to stop, if each step is noisy and there is no likelihood to watch (Pflug, 1983)."""

from collections import deque

import numpy as np

from ccinfer.learning.parameters import Tables
from ccinfer.support.arrays import Floats

_WINDOW = 6  # steps, whose parameters are averaged


class Drift:
    """Watches the mean parameters of the last three windows of steps.

    While EM is making progress, the two moves between those means point the same way. Once only
    noise is left, they tend to oppose each other.
    """

    def __init__(self) -> None:
        self._counts: deque[Tables] = deque(maxlen=2 * _WINDOW)
        self._points: deque[Floats] = deque(maxlen=3 * _WINDOW)

    def add(self, counts: Tables, parameters: Tables) -> None:
        """Record one step: its expected counts, and the parameters that they led to."""
        point = np.concatenate([np.empty(0), *(table.ravel() for table in parameters.values())])
        self._counts.append(counts)
        self._points.append(np.sqrt(point))

    @property
    def has_ended(self) -> bool:
        if len(self._points) < 3 * _WINDOW:
            return False
        first, second, third = np.reshape(list(self._points), (3, _WINDOW, -1)).mean(axis=1)
        return bool((second - first) @ (third - second) <= 0)

    @property
    def mean_counts(self) -> Tables:
        """The mean counts of the last steps, which takes out most of their noise."""
        recent = list(self._counts)
        if not self.has_ended:  # the older ones lag behind
            recent = recent[-(1 + len(recent) // 4) :]
        return {v: np.mean([counts[v] for counts in recent], axis=0) for v in recent[0]}
