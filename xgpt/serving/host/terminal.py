"""Sets up a process's logs and progress bars on standard error, and the signals that stop it."""

import io
import logging
import os
import queue
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from rich.console import Console
from rich.progress import Progress

_MAX_UNWRITTEN_LINES = 1000
_FLUSH_S = 1  # how long the last lines get to be written


class _LineHandler(logging.Handler):
    """Passes each log record to `write` as a line that begins with the program's name."""

    def __init__(self, write: Callable[[str], object]) -> None:
        super().__init__()
        self._write = write

    def emit(self, record: logging.LogRecord) -> None:
        level = "warning: " if record.levelno == logging.WARNING else ""
        self._write(f"xgpt: {level}{self.format(record)}\n")


def set_up_logging() -> None:
    """Sends logs to standard error."""
    log = logging.getLogger("xgpt")
    # sys.stderr is looked up each time, because a progress bar replaces it.
    log.handlers = [_LineHandler(lambda line: print(line, end="", file=sys.stderr, flush=True))]
    log.propagate = False
    log.setLevel(logging.INFO)


@contextmanager
def logging_in_background() -> Iterator[None]:
    """Lets a thread write the logs, so that a standard error which nobody reads cannot stop a server.

    When too many lines wait, further ones are dropped.
    """
    lines = queue.SimpleQueue[str]()

    def enqueue(line: str) -> None:
        if lines.qsize() < _MAX_UNWRITTEN_LINES:
            lines.put(line)

    def write_lines() -> None:
        while line := lines.get():
            # Python's own buffer is bypassed, since a blocked write would still hold its lock at exit.
            with suppress(OSError):
                os.write(2, line.encode(errors="backslashreplace"))

    log = logging.getLogger("xgpt")
    handlers = log.handlers
    writer = threading.Thread(target=write_lines, daemon=True)
    writer.start()
    log.handlers = [_LineHandler(enqueue)]
    try:
        yield
    finally:
        log.handlers = handlers
        lines.put("")
        writer.join(_FLUSH_S)


def _raise_sigint(*_: object) -> None:
    """Turns a signal into SIGINT, for which a running event loop has a handler that cancels its work cleanly."""
    signal.raise_signal(signal.SIGINT)


def set_up_process() -> None:
    """Sends logs to standard error, and makes SIGTERM and SIGHUP unwind the stack as Ctrl-C does.

    Once a server is ready, it replaces the handler for SIGTERM with one that drains its requests.
    """
    set_up_logging()
    if isinstance(sys.stdout, io.TextIOWrapper):
        # The names of a user's files and models may hold characters that the locale cannot encode.
        sys.stdout.reconfigure(errors="backslashreplace")
    signal.signal(signal.SIGTERM, _raise_sigint)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell starts background jobs with SIGINT ignored
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # under nohup, SIGHUP stays ignored
        signal.signal(signal.SIGHUP, _raise_sigint)


@contextmanager
def progress_bar(title: str, *, shown: bool = True, logged: bool = False) -> Iterator[Callable[[float], None]]:
    """Shows a progress bar if standard error is a terminal, and yields a function that takes the fraction done.

    With `logged`, each quarter is written to the log where there is no terminal.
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
            if logged and disable and 0 < percent < 100 and percent // 25 > max(drawn_percent, 0) // 25:
                logging.getLogger(__name__).info("%s: %d%%", title, percent)
            if percent != drawn_percent:
                drawn_percent = percent
                bar.update(task, completed=percent, refresh=True)

        update(0)
        yield update
