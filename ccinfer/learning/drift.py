"""When to stop, if each step is noisy and there is no likelihood to watch (Pflug, 1983)."""

import numpy as np

from ccinfer.learning.parameters import Tables
from ccinfer.support.arrays import Floats

_STEPS = 6  # in a stretch


class Drift:
    """While EM is on its way, one stretch moves as the last did. After that, noise goes back."""

    def __init__(self) -> None:
        self._counts: list[Tables] = []
        self._points: list[Floats] = []

    def add(self, counts: Tables, parameters: Tables) -> None:
        point = np.concatenate([np.empty(0), *(own.ravel() for own in parameters.values())])
        self._counts = [*self._counts[1 - 2 * _STEPS :], counts]
        self._points = [*self._points[1 - 3 * _STEPS :], np.sqrt(point)]

    @property
    def has_ended(self) -> bool:
        if len(self._points) < 3 * _STEPS:
            return False
        first, second, third = np.reshape(self._points, (3, _STEPS, -1)).mean(axis=1)
        return bool((second - first) @ (third - second) <= 0)

    @property
    def mean_counts(self) -> Tables:
        """Of the last steps, which takes out most of their noise."""
        recent = self._counts if self.has_ended else self._counts[-1 - len(self._counts) // 4 :]
        return {v: np.mean([counts[v] for counts in recent], axis=0) for v in recent[0]}
