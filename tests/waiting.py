"""Wait for another process or thread, for as long as it takes."""

import time

PATIENCE = 600  # seconds; this only ends a test that has already failed


def comes_true(condition):
    until = time.monotonic() + PATIENCE
    while not condition():
        if time.monotonic() > until:
            return False
        time.sleep(0.01)
    return True
