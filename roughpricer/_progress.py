"""A progress bar for long runs, drawn on stderr if that is a terminal."""

import sys
import time
from typing import TYPE_CHECKING, Self

if TYPE_CHECKING:
    import rich.progress

_QUIET_SECONDS = 0.5  # quick work shows no bar


class Progress:
    """A bar that appears once work has lasted a while, and only on a terminal."""

    def __init__(self, wanted: bool) -> None:
        self.wanted = wanted and sys.stderr is not None and sys.stderr.isatty()
        self._started = time.perf_counter()
        self._bar: rich.progress.Progress | None = None
        self._label = ""
        self._done = 0.0
        self._total: float | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.stop()

    def begin(self, label: str, total: float | None) -> None:
        """Start a stage of the work, of unknown length if `total` is None."""
        self._label = label
        self._total = total
        self._done = 0.0
        self.advance(0)

    def advance(self, amount: float) -> None:
        """Count work as done."""
        self._done += amount
        if not self.wanted or time.perf_counter() - self._started < _QUIET_SECONDS:
            return
        if self._bar is None:
            import rich.console
            import rich.progress

            self._bar = rich.progress.Progress(
                console=rich.console.Console(stderr=True), transient=True, redirect_stdout=False
            )
            self._bar.add_task(self._label)
            self._bar.start()
        task = self._bar.tasks[0]
        task.total = self._total  # update() would take None as "unchanged"
        self._bar.update(task.id, description=self._label, completed=self._done)
