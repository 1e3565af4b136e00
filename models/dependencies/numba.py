"""Numba's private and version-specific names."""

import contextlib
import functools
import hashlib
import pickle
import re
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
_COMPILED = rb"numba|NamedTuple|Y_FULL ="  # compiled code, or a type or constant that it holds


@functools.cache
def _sources_digest() -> str:
    """A hash of every file with compiled code. Numba itself looks only at a function's own."""
    package = Path(__file__).resolve().parents[2]
    files = sorted(
        path for name in ("models", "custom_steps") for path in (package / name).rglob("*.py")
    )
    texts = (path.read_bytes() for path in [*files, package / "data" / "scale.py"])
    return hashlib.sha256(b"".join(t for t in texts if re.search(_COMPILED, t))).hexdigest()


class _MendingCache(FunctionCache):
    """An entry is compiled again if any source has changed, or if a full disk cut it short."""

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        return *super()._index_key(sig, codegen), _sources_digest()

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
