"""The decorators that compile kernels with numba."""

import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba

from acdq.kernels.cache import cache_folder, use_shared_cache

_NO_WRAPPERS: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}

# Both are for functions that only kernels call. `inline` copies a small one into each caller, and
# `helper` compiles a large one just once.
inline = numba.njit(inline="always")
helper = numba.njit(error_model="numpy", **_NO_WRAPPERS)


def kernel(signature: str, **options: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Return a decorator that compiles a function for `signature`, or loads it from the cache.

    In a signature, F, F2 and F3 are contiguous float32 arrays with one, two and three axes.
    Likewise U is for uint64, I for int64 and B for uint8.
    """

    def array(match: re.Match[str]) -> str:
        dtype = {"F": "f4", "U": "u8", "I": "i8", "B": "u1"}[match[1]]
        return f"{dtype}[{':, ' * (int(match[2] or 1) - 1)}::1]"

    def compiled(function: Callable[..., Any], cached: bool) -> Callable[..., Any]:
        dispatcher = numba.njit(error_model="numpy", **options)(function)
        if cached:
            use_shared_cache(dispatcher)
        dispatcher.compile(re.sub(r"([FUIB])(\d?)", array, signature))
        dispatcher.disable_compile()
        return dispatcher

    def build(function: Callable[..., Any]) -> Callable[..., Any]:
        if cache_folder():
            with suppress(Exception):  # a full or damaged cache costs only a compilation
                return compiled(function, cached=True)
        return compiled(function, cached=False)

    return build
