"""Progress and logs on standard error, and the signals that end a process."""

import io
import logging
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress


class _Log(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        warning = "warning: " if record.levelno == logging.WARNING else ""
        # sys.stderr is looked up each time, because a progress bar replaces it.
        print(f"xgpt: {warning}{self.format(record)}", file=sys.stderr, flush=True)


def _interrupt(*_: object) -> None:
    """A running event loop has its own handler for Ctrl-C, which cancels its work in good order."""
    signal.raise_signal(signal.SIGINT)


def set_up_process() -> None:
    """Logs go to standard error, and SIGTERM and SIGHUP unwind the stack as Ctrl-C does, until a server is ready."""
    log = logging.getLogger("xgpt")
    log.handlers, log.propagate = [_Log()], False
    log.setLevel(logging.INFO)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a user's names need not be in the locale's alphabet
        sys.stdout.reconfigure(errors="backslashreplace")
    signal.signal(signal.SIGTERM, _interrupt)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background jobs inherit it ignored
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # nohup
        signal.signal(signal.SIGHUP, _interrupt)


@contextmanager
def progress_bar(title: str, *, shown: bool = True) -> Iterator[Callable[[float], None]]:
    """Yields a function that takes the share done. It draws only then: a timer would disturb measurements."""
    console = Console(stderr=True)
    disable = not (shown and console.is_terminal)
    with Progress(console=console, auto_refresh=False, transient=True, redirect_stdout=False, disable=disable) as bar:
        task, drawn = bar.add_task(title, total=100), -1

        def update(share: float) -> None:
            nonlocal drawn
            if int(100 * share) != drawn:
                drawn = int(100 * share)
                bar.update(task, completed=drawn, refresh=True)

        update(0)
        yield update
