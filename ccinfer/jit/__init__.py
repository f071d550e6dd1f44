"""The one way in which ccinfer hands a function to numba."""

from ccinfer.jit.decorators import (
    KERNELS,
    inlined_kernel,
    inner_kernel,
    kernel,
    lean_kernel,
    signed,
    summing_kernel,
)
from ccinfer.jit.waiting import (
    allow_waiting,
    call_without_waiting,
    is_loaded,
    is_ready,
    seconds_compiling,
)

__all__ = [
    "KERNELS",
    "allow_waiting",
    "call_without_waiting",
    "inlined_kernel",
    "inner_kernel",
    "is_loaded",
    "is_ready",
    "kernel",
    "lean_kernel",
    "seconds_compiling",
    "signed",
    "summing_kernel",
]
