"""Sets up a process's logs and progress bars on standard error, and the signals that stop it."""

import io
import logging
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress


class _StderrHandler(logging.Handler):
    """Prints log records to standard error, prefixed with the program's name."""

    def emit(self, record: logging.LogRecord) -> None:
        level = "warning: " if record.levelno == logging.WARNING else ""
        # sys.stderr is looked up each time, because a progress bar replaces it.
        print(f"xgpt: {level}{self.format(record)}", file=sys.stderr, flush=True)


def _raise_sigint(*_: object) -> None:
    """Turns a signal into SIGINT, for which a running event loop has a handler that cancels its work cleanly."""
    signal.raise_signal(signal.SIGINT)


def set_up_process() -> None:
    """Sends logs to standard error, and makes SIGTERM and SIGHUP unwind the stack as Ctrl-C does.

    Once a server is ready, it replaces the handler for SIGTERM with one that drains its requests.
    """
    log = logging.getLogger("xgpt")
    log.handlers = [_StderrHandler()]
    log.propagate = False
    log.setLevel(logging.INFO)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # The names of a user's files and models may hold characters that the locale cannot encode.
        sys.stdout.reconfigure(errors="backslashreplace")
    signal.signal(signal.SIGTERM, _raise_sigint)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell starts background jobs with SIGINT ignored
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # under nohup, SIGHUP stays ignored
        signal.signal(signal.SIGHUP, _raise_sigint)


@contextmanager
def progress_bar(title: str, *, shown: bool = True) -> Iterator[Callable[[float], None]]:
    """Shows a progress bar if standard error is a terminal, and yields a function that takes the fraction done.

    The bar is redrawn only by that function, because a refresh timer would disturb measurements.
    """
    console = Console(stderr=True)
    disable = not (shown and console.is_terminal)
    with Progress(console=console, auto_refresh=False, transient=True, redirect_stdout=False, disable=disable) as bar:
        task = bar.add_task(title, total=100)
        drawn_percent = -1

        def update(fraction_done: float) -> None:
            nonlocal drawn_percent
            percent = int(100 * fraction_done)
            if percent != drawn_percent:
                drawn_percent = percent
                bar.update(task, completed=percent, refresh=True)

        update(0)
        yield update
