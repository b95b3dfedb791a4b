"""This module compiles the numba kernels, and lets numba cache the machine code on disk for later starts."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from llvmlite.binding import get_host_cpu_features

Function = TypeVar("Function", bound=Callable[..., Any])
Record = TypeVar("Record", bound=type)

_TYPES: dict[str, Any] = dict(vars(numba.types))  # A kernel's signature may use these names.


def _target_features() -> list[str]:
    """Return the processor features that numba compiles for, such as "+avx2". Numba's settings can restrict them."""
    if numba.config.CPU_FEATURES is not None:
        return str(numba.config.CPU_FEATURES).split(",")
    try:
        features = get_host_cpu_features().flatten().split(",")
    except RuntimeError:  # LLVM cannot tell the features of every processor.
        return []
    return [feature for feature in features if numba.config.ENABLE_AVX or not feature.startswith("+avx")]


# Numba's cache is keyed by the same features, so a cache from another machine cannot assume the wrong data layout.
HAS_AVX512 = "+avx512bw" in _target_features()


def record(*fields: str) -> Callable[[Record], Record]:
    """Return a decorator that lets the signatures of kernels refer to a NamedTuple by the name of the class.

    `fields` are the numba types of the tuple's fields, written as in a signature.
    """

    def register(cls: Record) -> Record:
        _TYPES[cls.__name__] = numba.types.BaseTuple.from_types([eval(field, _TYPES) for field in fields], cls)
        return cls

    return register


def kernel(
    signature: str, *, reorder: bool = False, fuse: bool = False, leaf: bool = False
) -> Callable[[Function], Function]:
    """Return a decorator that compiles a function with numba at import, and so never in the middle of a stream.

    The compiled kernel releases the GIL. `reorder` lets the compiler reorder sums of floats, which it must do to
    vectorise them; NaN keeps its meaning. `fuse` only lets the compiler fuse a product with a sum. A `leaf` kernel
    allocates no array, and so is spared the atomic counting of references, which would dominate a short call.
    """
    options = {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": {"reassoc", "contract", "nsz"} if reorder else {"contract"} if fuse else False,
    }
    options |= {"_nrt": False} if leaf else {}  # Numba has no public option for this.
    typed = eval(signature, _TYPES)

    def cached(function: Function) -> Any:
        try:
            return numba.njit(typed, cache=True, **options)(function)
        except (AttributeError, ImportError):
            # Numba cannot read a cache that names a record which a later release has renamed or moved. Recompiling
            # a function that has no signature yet only empties the function's cache.
            numba.njit(cache=True)(function).recompile()
            return numba.njit(typed, cache=True, **options)(function)

    def compile_(function: Function) -> Function:
        try:
            return cast(Function, cached(function))
        except (RuntimeError, OSError):  # No cache folder can be written, so the kernel is compiled at every start.
            return cast(Function, numba.njit(typed, **options)(function))

    return compile_
