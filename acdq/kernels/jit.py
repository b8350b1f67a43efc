"""The decorators that compile kernels with numba."""

import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar

import numba

from acdq.kernels.cache import cache_folder, use_shared_cache

_NO_WRAPPERS: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}

# Both are for functions that only kernels call. `inline` copies a small one into each caller, and
# `helper` compiles a large one just once.
inline = numba.njit(inline="always")
helper = numba.njit(error_model="numpy", **_NO_WRAPPERS)


_DTYPES = {"F": numba.f4, "D": numba.f8, "U": numba.u8, "I": numba.i8, "B": numba.u1}
_NAMED_TUPLES: dict[str, Any] = {}

Class = TypeVar("Class", bound=type)


def _types(signature: str) -> tuple[Any, ...]:
    """Return numba's types for a list of names, such as "(F2, U, i8)".

    F, F2 and F3 are contiguous float32 arrays with one, two and three axes. Likewise D is for
    float64, U for uint64, I for int64 and B for uint8. Any other name is numba's own, or that of a
    `named_tuple`.
    """

    def named(name: str) -> Any:
        if array := re.fullmatch(r"([A-Z])(\d?)", name):
            return numba.types.Array(_DTYPES[array[1]], int(array[2] or 1), "C")
        return _NAMED_TUPLES.get(name) or getattr(numba.types, name)

    return tuple(map(named, re.findall(r"\w+", signature)))


def named_tuple(fields: str) -> Callable[[Class], Class]:
    """Return a decorator that lets signatures name a NamedTuple, whose fields have these types."""

    def register(cls: Class) -> Class:
        _NAMED_TUPLES[cls.__name__] = numba.types.NamedTuple(_types(fields), cls)
        return cls

    return register


@cache
def _announce_compiling() -> None:
    """Print a notice that the kernels are being compiled, once in a process."""
    print("Compiling acdq's kernels for this CPU, which can take a minute.", file=sys.stderr)


def kernel(
    signature: str, checked: bool = True, **options: Any
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Return a decorator that compiles a function for `signature`, or loads it from the cache.

    Checking the types in a tuple takes longer than a small kernel runs. Without `checked`, the
    arguments must have exactly these types, and no other kernel can call this one.
    """

    def compiled(function: Callable[..., Any], cached: bool) -> Callable[..., Any]:
        dispatcher = numba.njit(error_model="numpy", **options)(function)
        if cached:
            use_shared_cache(dispatcher)
        entry_point = dispatcher.compile(_types(signature))
        dispatcher.disable_compile()
        if dispatcher.stats.cache_misses:
            _announce_compiling()
        return dispatcher if checked else entry_point

    def build(function: Callable[..., Any]) -> Callable[..., Any]:
        if cache_folder():
            with suppress(Exception):  # a full or damaged cache costs only a compilation
                return compiled(function, cached=True)
        return compiled(function, cached=False)

    return build
