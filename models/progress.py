"""Showing how far a long wait has come, on standard error."""

import sys
import threading
from collections.abc import Iterable

from tqdm import tqdm

DELAY = 3  # seconds before a figure's bar appears


class _Bar(tqdm):
    monitor_interval = 0  # no thread of its own, since chains are forked while it is open
    _lock = threading.RLock()


def tracked(steps: Iterable, total: int, title: str) -> Iterable:
    """The steps, with a bar if they take long and someone is watching. It leaves no trace."""
    is_watched = sys.stderr.isatty() or "ipykernel" in sys.modules
    return _Bar(steps, title, total, leave=False, delay=DELAY, disable=not is_watched)


class Progress:
    """One bar for each stage on a terminal, and one line for each elsewhere."""

    def __init__(self, shown: bool) -> None:
        self.shown = shown
        self.bar = _Bar(disable=True)

    def close(self) -> None:
        self.bar.close()

    def stage(self, text: str, total: int | None = None) -> None:
        self.close()
        if self.shown and sys.stderr.isatty():
            self.bar = _Bar(
                desc=text, total=total, bar_format=None if total else "{desc} {elapsed}"
            )
        elif self.shown:
            print(f"{text}...", file=sys.stderr)

    def advance(self) -> None:
        self.bar.update()
