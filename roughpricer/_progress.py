"""Progress on a terminal's stderr."""

import sys
import time
from typing import TYPE_CHECKING, Self

if TYPE_CHECKING:
    import rich.progress

_QUIET_SECONDS = 0.5  # quick work shows no bar


class Progress:
    """A bar that appears once work has lasted a while, and only on a terminal."""

    def __init__(self, wanted: bool) -> None:
        self._wanted = wanted and sys.stderr is not None and sys.stderr.isatty()
        self._started = time.perf_counter()
        self._bar: rich.progress.Progress | None = None
        self._label, self._total, self._done = "", 1.0, 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.stop()

    def begin(self, label: str, total: float) -> None:
        """Start a stage of the work."""
        self._label, self._total, self._done = label, total, 0.0
        self.advance(0)

    def advance(self, amount: float) -> None:
        """Count work as done."""
        self._done += amount
        if not self._wanted or time.perf_counter() - self._started < _QUIET_SECONDS:
            return
        if self._bar is None:
            import rich.console
            import rich.progress

            self._bar = rich.progress.Progress(
                console=rich.console.Console(stderr=True), transient=True, redirect_stdout=False
            )
            self._bar.add_task(self._label)
            self._bar.start()
        self._bar.update(
            self._bar.task_ids[0], description=self._label, total=self._total, completed=self._done
        )
