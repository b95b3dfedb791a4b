"""How every numba kernel is compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numba.np.linalg
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

Function = TypeVar("Function", bound=Callable[..., Any])

# Importing this module of numba's imports all of scipy.linalg, only to see that it is there. We depend on it anyway.
_ensure_blas, numba.np.linalg.ensure_blas = numba.np.linalg.ensure_blas, lambda: None
try:
    import numba.np.arraymath
finally:
    numba.np.linalg.ensure_blas = _ensure_blas


class _QuickCache(FunctionCache):  # type: ignore[misc]
    """Numba's own sets up the whole compiler before it loads. A cached kernel needs only the runtime."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        rtsys.initialize(target_context)
        return self._load_overload(sig, target_context)


def kernel(signature: str, *, reorder: bool = False) -> Callable[[Function], Function]:
    """Compile at import, so never in the middle of a stream, and release the GIL when called.

    `reorder` lets the compiler reorder float sums, which it needs to vectorise them. NaN keeps its meaning.
    """
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"} if reorder else False}

    def compile_(function: Function) -> Function:
        try:
            dispatcher = numba.njit(**options)(function)
            dispatcher._cache = _QuickCache(function)
            dispatcher.compile(signature)
            dispatcher.disable_compile()
        except (RuntimeError, OSError, AttributeError):
            # No cache folder can be written, or numba has changed inside: start slowly rather than not at all.
            dispatcher = numba.njit(signature, **options)(function)
        return cast(Function, dispatcher)

    return compile_
