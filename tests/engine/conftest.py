import pickle

import pytest

from ccinfer.structure import annealing

ANNEALED = {}


@pytest.fixture(autouse=True)
def remembered_annealing(monkeypatch):
    """These tests plan the same grids many times, and the kernel depends only on its arguments."""
    rotate = annealing._rotate

    def remembering(*arguments):
        key = pickle.dumps(arguments)
        if key not in ANNEALED:
            ANNEALED[key] = rotate(*arguments)
        return ANNEALED[key]

    monkeypatch.setattr(annealing, "_rotate", remembering)
