"""Progress on standard error: bars on a terminal, and elsewhere a line now and then."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from threading import Event, Thread
from typing import Any

from tubeway.engine.session import current

LOG_EVERY_S = 30.0  # most runs end before the first line, and a day's log stays under 3,000


@contextmanager
def bar(description: str, total: float | None = None) -> Iterator[Callable[..., None]]:
    """One bar on the session's display, if it has one."""
    if (display := current().bars) is None:
        yield lambda steps=1, note=None: None
        return
    task = display.add_task(description, total=total, note="")

    def advance(steps: float = 1, note: str | None = None) -> None:
        display.update(task, advance=steps, **({} if note is None else {"note": note}))

    try:
        yield advance
    finally:
        display.remove_task(task)


@contextmanager
def bars() -> Iterator[Any]:
    """A display for each `bar`, which is a log where there is no terminal to draw on."""
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    if not (console.is_terminal or console.is_jupyter):
        with _Log().running() as log:
            yield log
        return
    columns = [
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.fields[note]}", markup=False),
    ]
    with progress.Progress(*columns, console=console, transient=True) as display:
        yield display


@dataclass(eq=False)
class _Task:
    description: str
    total: float | None
    note: str
    done: float = 0.0

    def __str__(self) -> str:
        share = f" {min(self.done / self.total, 1):.0%}" if self.total else ""
        return self.description + share + (f" ({self.note})" if self.note else "")


class _Log:
    """Stands in for Rich's `Progress` in a file or a pipe, with a line for all open bars."""

    def __init__(self) -> None:
        self.tasks: list[_Task] = []

    def add_task(self, description: str, total: float | None, note: str) -> _Task:
        self.tasks.append(task := _Task(description, total, note))
        return task

    def update(self, task: _Task, advance: float, note: str | None = None) -> None:
        task.done += advance
        task.note = task.note if note is None else note

    def remove_task(self, task: _Task) -> None:
        self.tasks.remove(task)

    @contextmanager
    def running(self) -> Iterator["_Log"]:
        """A thread writes the lines, so that they come during one long step too."""
        start, ended = time.monotonic(), Event()

        def write() -> None:
            while not ended.wait(LOG_EVERY_S):
                if line := ": ".join(map(str, self.tasks.copy())):
                    elapsed = timedelta(seconds=round(time.monotonic() - start))
                    print(f"[{elapsed}] {line}", file=sys.stderr, flush=True)

        (writer := Thread(target=write, daemon=True)).start()
        try:
            yield self
        finally:
            ended.set()
            writer.join()
