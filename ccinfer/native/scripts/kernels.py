"""Fill the cache with the kernels for small questions, which the parent does not wait for."""

import os
from collections.abc import Iterator
from importlib import import_module


def solve(cache: str) -> Iterator[bool]:
    if hasattr(os, "nice"):
        os.nice(19)
    os.environ["NUMBA_CACHE_DIR"] = cache
    import_module("ccinfer.jit").allow_waiting()
    import_module("ccinfer.cli.warm_up").repeated_questions()
    yield True
