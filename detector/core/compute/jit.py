"""How every numba kernel is compiled.

Two short cuts through numba's internals spare each start 0.45 s together, which is 5% of the rig's benchmark.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numba.np.linalg
from numba.core import types
from numba.core.caching import FunctionCache
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys

Function = TypeVar("Function", bound=Callable[..., Any])
Record = TypeVar("Record", bound=type)

# What numba compiles for. Its cache is keyed by the same features, so a moved cache cannot mismatch a layout.
HAS_AVX512 = "+avx512bw" in cpu_target.target_context.codegen().magic_tuple()[2].split(",")
_TYPES: dict[str, Any] = dict(vars(types))  # The names that a signature may use.

# Importing this module of numba's imports all of scipy.linalg, only to see that it is there. We depend on it anyway.
_ensure_blas, numba.np.linalg.ensure_blas = getattr(numba.np.linalg, "ensure_blas", None), lambda: None
try:
    import numba.np.arraymath
finally:
    numba.np.linalg.ensure_blas = _ensure_blas


class _QuickCache(FunctionCache):  # type: ignore[misc]
    """Numba's own sets up the whole compiler before it loads. A cached kernel needs only the runtime."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        rtsys.initialize(target_context)
        return self._load_overload(sig, target_context)


def record(*fields: str) -> Callable[[Record], Record]:
    """Let kernels take a NamedTuple, under its class's name. `fields` are its fields' types, as in a signature."""

    def register(cls: Record) -> Record:
        _TYPES[cls.__name__] = _TYPES["BaseTuple"].from_types([eval(field, _TYPES) for field in fields], cls)
        return cls

    return register


def kernel(
    signature: str, *, reorder: bool = False, fuse: bool = False, leaf: bool = False
) -> Callable[[Function], Function]:
    """Compile at import, so never in the middle of a stream, and release the GIL when called.

    `reorder` lets the compiler reorder float sums, which it needs to vectorise them. NaN keeps its meaning.
    `fuse` only lets it fuse a product with a sum.
    A `leaf` makes no array, and so is spared the atomic counting of references, which would dominate a short call.
    """
    options = {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": {"reassoc", "contract", "nsz"} if reorder else {"contract"} if fuse else False,
    }
    options |= {"_nrt": False} if leaf else {}
    typed = eval(signature, _TYPES)

    def compile_(function: Function) -> Function:
        try:
            dispatcher = numba.njit(**options)(function)
            dispatcher._cache = _QuickCache(function)
            dispatcher.compile(typed)
            dispatcher.disable_compile()
        except (RuntimeError, OSError, AttributeError):
            # No cache folder can be written, or numba has changed inside: start slowly rather than not at all.
            dispatcher = numba.njit(typed, **options)(function)
        return cast(Function, dispatcher)

    return compile_
