"""How every numba kernel is compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(signature: str, *, reorder: bool = False) -> Callable[[Function], Function]:
    """Compile at import, so never in the middle of a stream, and release the GIL when called.

    `reorder` lets the compiler reorder float sums, which it needs to vectorise them. NaN keeps its meaning.
    """
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"} if reorder else False}

    def compile_(function: Function) -> Function:
        try:
            return cast(Function, numba.njit(signature, cache=True, **options)(function))
        except (RuntimeError, OSError):  # No cache folder can be written: start slowly rather than not at all.
            return cast(Function, numba.njit(signature, **options)(function))

    return compile_
