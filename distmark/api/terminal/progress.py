"""Progress of long work, on standard error."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from rich.console import Console
from rich.progress import Progress, TaskID, TimeElapsedColumn

QUIET_SECONDS = 1.0
"""Work shorter than this shows nothing."""
LOG_SECONDS = 30.0
"""Where there is no terminal, as in a batch job's log, a plain line appears this often."""


@contextmanager
def progress_bar() -> Iterator[Callable[[str, int, int], None]]:
    """Yields a function of (stage, done, total)."""
    console = Console(stderr=True)
    bar = Progress(
        *Progress.get_default_columns(),
        TimeElapsedColumn(),
        console=console,
        transient=True,
        redirect_stdout=False,
    )
    stages: dict[str, TaskID] = {}
    shown = time.monotonic()
    with ExitStack() as stack:

        def report(stage: str, done: int, total: int) -> None:
            nonlocal shown
            waited = time.monotonic() - shown
            if not (console.is_terminal or console.is_jupyter):
                if waited > LOG_SECONDS:
                    console.print(f"{stage}: {done} of {total}", markup=False, highlight=False)
                    shown = time.monotonic()
            elif stages or waited > QUIET_SECONDS:
                if not stages:
                    stack.enter_context(bar)
                if stage not in stages:
                    stages[stage] = bar.add_task(stage)
                bar.update(stages[stage], completed=done, total=total or None)

        yield report
