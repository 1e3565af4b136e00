"""Showing how far a fit has come."""

import time
from types import TracebackType

from rich.console import Console
from rich.progress import BarColumn, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.progress import Progress as Bars


class Progress:
    """One bar for each stage on a terminal, and one line for each elsewhere."""

    def __init__(self, shown: bool) -> None:
        console = Console(stderr=True, force_jupyter=False)
        self.console = console if shown else None
        columns = (
            TextColumn("{task.description}"),
            BarColumn(),
            TaskProgressColumn(),
            TimeElapsedColumn(),
        )
        # No refresh thread, since chains are forked while this is open.
        self.bars = (
            Bars(*columns, console=console, auto_refresh=False)
            if shown and console.is_terminal
            else None
        )
        self.drawn = 0.0

    def __enter__(self) -> "Progress":
        if self.bars:
            self.bars.start()
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        if self.bars:
            if kind is None:
                self._finish()
            self.bars.stop()

    def _finish(self) -> None:
        if self.bars and self.bars.tasks:
            self.bars.update(self.bars.task_ids[-1], total=1, completed=1)

    def stage(self, text: str, total: int | None = None) -> None:
        self._finish()
        if self.bars:
            self.bars.add_task(text, total=total)
            self.bars.refresh()
        elif self.console:
            self.console.print(text + "...", highlight=False, markup=False)

    def advance(self, _: object = None) -> None:
        if self.bars:
            self.bars.advance(self.bars.task_ids[-1])
            if time.monotonic() - self.drawn > 0.1:
                self.drawn = time.monotonic()
                self.bars.refresh()
