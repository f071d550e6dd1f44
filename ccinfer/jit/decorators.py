"""Decorators for kernels, the functions that numba compiles."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable

from ccinfer.jit.cache import KernelCache, note_kernel_in

Function = TypeVar("Function", bound=Callable[..., Any])

KERNELS: list[Any] = []
"""Every kernel that Python can call, in the modules imported so far."""

_OPTIONS = {"nogil": True, "error_model": "numpy"}

signed = cast(Callable[[Any], int], np.int64)
"""Cast to a signed integer in a kernel.

There `int` leaves an unsigned number unsigned, and that plus a signed one is a float.
"""


def kernel(function: Function) -> Function:
    """Compile `function` on its first call, and keep the machine code on disk if possible."""
    return _compile(function)


def summing_kernel(function: Function) -> Function:
    """Like `kernel`, but let the compiler reorder sums, which it must do to vectorise them."""
    return _compile(function, fastmath={"reassoc", "contract"})


def inner_kernel(function: Function) -> Function:
    """For a function that only kernels call. It compiles sooner, with no entry for Python."""
    note_kernel_in(function.__module__)
    return cast(Function, register_jitable(**_OPTIONS)(function))


def inlined_kernel(function: Function) -> Function:
    """Like `inner_kernel`, for a small helper whose call would cost more than its body."""
    note_kernel_in(function.__module__)
    return cast(Function, register_jitable(forceinline=True, **_OPTIONS)(function))


def lean_kernel(function: Function) -> Function:
    """Like `inlined_kernel`, without reference counting. The function must allocate no array."""
    note_kernel_in(function.__module__)
    return cast(Function, register_jitable(forceinline=True, _nrt=False, **_OPTIONS)(function))


def _compile(function: Function, **options: Any) -> Function:
    if numba.config.DISABLE_JIT:
        return cast(Function, functools.partial(_interpreted, function))
    note_kernel_in(function.__module__)
    compiled = numba.njit(**options, **_OPTIONS)(function)
    compiled._cache = KernelCache(function, options, compiled.targetctx)
    KERNELS.append(compiled)
    return cast(Function, compiled)


def _interpreted(function: Callable[..., Any], *arguments: Any) -> Any:
    """Run a kernel as plain Python, for when numba is disabled.

    That fails for kernels that need vector types, or integers that widen.
    """
    try:
        with np.errstate(over="raise"):
            return function(*arguments)
    except Exception as error:
        raise RuntimeError("This query needs numba. Unset NUMBA_DISABLE_JIT.") from error
