"""Working through a book in small pieces, on several cores."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from threadpoolctl import threadpool_limits

from recoverycycle.models.progress import tracked

MAX_THREADS = 4  # more would only queue for the interpreter
MIN_PIECES = 20  # fewer are done before threads pay
T = TypeVar("T")


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(work: Callable[[slice], T], pieces: Sequence[slice]) -> Iterator[T]:
    """The results in order. `work` must draw no random numbers from a shared generator."""
    if len(pieces) < MIN_PIECES or usable_cores() == 1:
        yield from tracked(map(work, pieces), len(pieces), "Loans")
        return
    pool = ThreadPoolExecutor(min(usable_cores(), MAX_THREADS))
    try:
        with threadpool_limits(1):
            yield from tracked(pool.map(work, pieces), len(pieces), "Loans")
    finally:
        pool.shutdown(cancel_futures=True)  # so that Ctrl-C answers at once
