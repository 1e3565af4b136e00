"""Numba's private and version-specific names."""

import contextlib
import os
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba import njit
from numba.core.caching import FunctionCache
from numba.experimental import structref as structref

# For a helper of compiled code. A call could bind to a copy that rounds differently, depending on
# what came from the cache, so it is inlined.
INLINED = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
# For code that allocates nothing, and would spend its time counting references to arrays.
UNCOUNTED = {"_nrt": False}


class _MendingCache(FunctionCache):
    """An entry that was cut short, as by a full disk, is compiled again."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except (EOFError, pickle.UnpicklingError):
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError):
            super().save_overload(sig, data)


def cached(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`njit`, with the machine code kept on disk wherever there is a place to write it."""

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            compiled = njit(cache=True, **options)(function)
        except RuntimeError:  # a read-only install with no writable home
            return njit(**options)(function)
        if hasattr(compiled, "_cache"):
            compiled._cache.__class__ = _MendingCache
        return compiled

    return decorate


def signature_for(function: Any, arguments: tuple[Any, ...]) -> Any:
    """Compile `function` for these argument types, and return the whole signature."""
    function.compile(arguments)
    return function.overloads[arguments].signature


def is_worth_precompiling(function: Any) -> bool:
    """Whether `function` is neither in memory nor on disk, though it could be kept on disk."""
    if function.signatures or function.stats.cache_path is None:
        return False
    source = Path(function.py_func.__code__.co_filename)
    python = "py{}{}".format(*sys.version_info)
    indexes = Path(function.stats.cache_path).glob(
        f"{source.stem}.{function.__name__}-*.{python}*.nbi"
    )
    return not any(os.path.getmtime(index) >= os.path.getmtime(source) for index in indexes)
