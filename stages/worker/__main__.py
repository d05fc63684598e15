"""The nursery: imports torch once, and forks a worker whenever the head asks. No process outlives the head.

Its standard input is a socket. A packet with three descriptors asks for a worker with those standard streams, and is
answered with its pid. A packet with a pid is answered with that worker's exit status.
"""

import gc
import os
import shutil
import signal
import socket
import sys
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

from xgpt.transport.stage_messages import Setup

_GRACE_S = 2  # for workers to end by themselves


def _exit_with_head(folder: str) -> None:
    """Standard input ends when the head does, however it ends."""
    sys.stdin.buffer.read()
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(0)


def _work(streams: list[int], serve: Callable[[Setup], object]) -> NoReturn:
    try:
        for number, stream in enumerate(streams):
            os.dup2(stream, number)
            os.close(stream)
        if line := sys.stdin.buffer.readline():
            setup = Setup.model_validate_json(line)
            # Before any other thread exists, so that all inherit it.
            os.sched_setaffinity(0, setup.device.processors)
            threading.Thread(target=_exit_with_head, args=(setup.folder,), daemon=True).start()
            serve(setup)
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(1)


def _answer(head: socket.socket, serve: Callable[[Setup], object]) -> None:
    head.send(b"0")
    while True:
        order, streams, *_ = socket.recv_fds(head, 64, 3)
        if not order:
            return
        if not streams:
            head.send(b"%d" % os.waitstatus_to_exitcode(os.waitpid(int(order), 0)[1]))
            continue
        if not (pid := os.fork()):
            head.detach()
            _work(streams, serve)
        for stream in streams:
            os.close(stream)
        head.send(b"%d" % pid)


def main() -> None:
    gc.disable()  # importing torch makes many objects and no garbage, so collecting only slows it
    from xgpt.stages.worker.loops import serve

    gc.freeze()
    gc.enable()
    with suppress(ConnectionError):
        _answer(socket.socket(fileno=0), serve)
    deadline = time.monotonic() + _GRACE_S
    with suppress(ChildProcessError):
        while os.waitpid(-1, os.WNOHANG)[0] or time.monotonic() < deadline:
            time.sleep(0.01)
        os.killpg(os.getpid(), signal.SIGKILL)  # its own group: a hung worker has missed the end of its input
    os._exit(0)


if __name__ == "__main__":
    main()
