"""The fork server, which imports torch once and then forks a worker whenever the head requests one.

Its standard input is a socket to the head, on which it first sends "0" to say that it is ready. There are two orders:
- "0" starts a worker, whose standard streams are the last three file descriptors of the packet. The answer is its pid.
- A pid waits for that worker to end. The answer is its exit status.

The answer goes to the packet's first file descriptor, if it has any.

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


def _fork(head: socket.socket, descriptors: list[int], serve: Callable[[Setup], object]) -> int:
    pid = os.fork()
    if pid == 0:
        head.detach()  # descriptor 0 is about to become the worker's standard input
        os.close(descriptors[0])
        _run_worker(descriptors[1:], serve)
    return pid


def _answer_requests(head: socket.socket, serve: Callable[[Setup], object]) -> None:
    """Carries out the head's orders, one after another, until it closes the socket."""
    head.send(b"0")
    while True:
        order, descriptors, *_ = socket.recv_fds(head, bufsize=64, maxfds=4)
        if not order:
            return
        if pid := int(order):
            answer = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
        else:
            answer = _fork(head, descriptors, serve)
        if descriptors:
            with suppress(BrokenPipeError):  # the head has stopped waiting
                os.write(descriptors[0], b"%d" % answer)
        for descriptor in descriptors:
            os.close(descriptor)


def _end_workers() -> None:
    """Waits for all workers to exit. After the grace period, kills this process group, including this process."""
    deadline_s = time.monotonic() + _GRACE_S
    with suppress(ChildProcessError):  # raised once no worker is left
        while True:
            exited_pid, _ = os.waitpid(-1, os.WNOHANG)
            if not exited_pid:
                if time.monotonic() >= deadline_s:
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
