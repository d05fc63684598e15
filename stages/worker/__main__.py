"""The fork server, which imports torch once and then forks a worker whenever the head requests one.

Its standard input is a socket to the head, on which it first sends "0" to say that it is ready. There are two requests:
- A packet with three file descriptors starts a worker with those standard streams. The reply is the worker's pid.
- A packet with a pid waits for that worker to end. The reply is its exit status.

Neither the fork server nor a worker outlives the head.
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

_GRACE_S = 2  # how long workers get to exit by themselves after the head has gone


def _exit_with_head(socket_folder: str) -> None:
    """Ends this worker when its standard input closes, which happens however the head ends."""
    sys.stdin.buffer.read()
    shutil.rmtree(socket_folder, ignore_errors=True)
    os._exit(0)


def _run_worker(streams: list[int], serve: Callable[[Setup], object]) -> NoReturn:
    """Turns a forked child into a worker: adopts its standard streams, reads its setup from them, and serves."""
    try:
        for number, stream in enumerate(streams):
            os.dup2(stream, number)
            os.close(stream)
        line = sys.stdin.buffer.readline()
        if line:
            setup = Setup.model_validate_json(line)
            # The affinity is set before any other thread exists, so that all threads inherit it.
            os.sched_setaffinity(0, setup.device.processors)
            threading.Thread(target=_exit_with_head, args=(setup.folder,), daemon=True).start()
            serve(setup)
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(1)


def _answer_requests(head: socket.socket, serve: Callable[[Setup], object]) -> None:
    """Answers the head's requests until it closes the socket."""
    head.send(b"0")
    while True:
        request, streams, *_ = socket.recv_fds(head, bufsize=64, maxfds=3)
        if not request:
            return
        if not streams:
            _, status = os.waitpid(int(request), 0)
            head.send(b"%d" % os.waitstatus_to_exitcode(status))
            continue
        pid = os.fork()
        if pid == 0:
            head.detach()  # descriptor 0 is about to become the worker's standard input
            _run_worker(streams, serve)
        for stream in streams:
            os.close(stream)
        head.send(b"%d" % pid)


def _end_workers() -> None:
    """Waits for all workers to exit. After the grace period, kills this process group, including this process."""
    deadline_s = time.monotonic() + _GRACE_S
    with suppress(ChildProcessError):  # raised once no worker is left
        while True:
            exited_pid, _ = os.waitpid(-1, os.WNOHANG)
            if not exited_pid and time.monotonic() >= deadline_s:
                break
            time.sleep(0.01)
        os.killpg(os.getpid(), signal.SIGKILL)  # a hung worker has not noticed the end of its input


def main() -> None:
    gc.disable()  # importing torch creates many objects and no garbage, so collections would only slow it down
    from xgpt.stages.worker.loops import serve

    gc.freeze()
    gc.enable()
    with suppress(ConnectionError):
        _answer_requests(socket.socket(fileno=0), serve)
    _end_workers()
    os._exit(0)


if __name__ == "__main__":
    main()
