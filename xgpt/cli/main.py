"""The entry point of the xgpt command, which runs a subcommand and turns its outcome into an exit status."""

import argparse
import gc
import os
import sys
from collections.abc import Callable, Sequence
from importlib import import_module

from xgpt.cli.parser import build_parser
from xgpt.cli.spelling import respelled
from xgpt.core.errors import Error
from xgpt.serving.host.terminal import set_up_process

INTERRUPTED = 130  # the shell's conventional exit status after Ctrl-C

# Each subcommand is the function of the same name in this module of xgpt.cli.
_MODULE_BY_COMMAND = {
    "run": "run",
    "serve": "commands",
    "profile": "commands",
    "plan": "planning",
    "simulate": "planning",
    "status": "operating",
    "scheduler": "operating",
    "apply": "operating",
    "keys": "operating",
    "doctor": "doctor",
}
_DAEMON_COMMANDS = ("serve", "scheduler")  # a signal is the normal way to stop these, so they then exit with 0


def _load_command(name: str) -> Callable[[argparse.Namespace], int]:
    """Imports only the subcommand that runs, so that --help and `status` do not wait for SciPy to load."""
    gc.disable()  # imports make many objects and no garbage
    try:
        module = import_module(f"xgpt.cli.{_MODULE_BY_COMMAND[name]}")
    finally:
        gc.freeze()  # later collections skip those objects, and so does the one at exit
        gc.enable()
    command: Callable[[argparse.Namespace], int] = getattr(module, name)
    return command


def main(arguments: Sequence[str] | None = None) -> int:
    """Runs the command line, by default that of the process, and returns the exit status."""
    flags = build_parser().parse_args(respelled(sys.argv[1:] if arguments is None else arguments))
    set_up_process()
    try:
        command = _load_command(flags.command)
        status = command(flags)
        sys.stdout.flush()  # a write error must surface here, not when the interpreter exits
        return status
    except Error as error:
        print(f"xgpt: error: {error}", file=sys.stderr)
        return error.exit_status
    except KeyboardInterrupt:
        print("xgpt: stopped", file=sys.stderr)
        return 0 if flags.command in _DAEMON_COMMANDS else INTERRUPTED
    except BrokenPipeError:  # as in `xgpt run ... | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the flush at exit would fail again
        return 1
    except OSError as error:  # such as a full disk or too many open files
        print(f"xgpt: error: {error}", file=sys.stderr)
        return 1
