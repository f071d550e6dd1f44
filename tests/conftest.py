import gc

import pytest
from hypothesis import HealthCheck, settings

from ccinfer.support import clock

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # or every full collection walks through all that has been imported


class SimulatedClock(clock.Clock):
    """Work takes as long as it was forecast to, so no test depends on the machine or its load."""

    TICK = 1e-5  # for each look, so that a wait for the clock always ends

    def __init__(self):
        self.seconds, self.slowness = 0.0, 1.0

    def now(self):
        self.seconds += self.TICK
        return self.seconds

    def processor_time(self):
        return self.seconds

    def seconds_since(self, date):
        return 0.0

    def note_compiling(self, seconds):
        pass

    def charge(self, seconds):
        self.seconds += self.slowness * seconds


@pytest.fixture(autouse=True)
def simulated_clock():
    with clock.injected(simulated := SimulatedClock()):
        yield simulated
