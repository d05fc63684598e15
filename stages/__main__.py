"""Starts a worker, and ties its life to the head's."""

import gc
import os
import shutil
import sys
import threading

from xgpt.transport.stage_messages import Setup


def _exit_with_head(folder: str) -> None:
    """Standard input ends when the head does, however it ends."""
    sys.stdin.buffer.read()
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(0)


def main() -> None:
    line = sys.stdin.buffer.readline()
    if not line:
        return
    setup = Setup.model_validate_json(line)
    # Before any other thread exists, so that all inherit it.
    os.sched_setaffinity(0, setup.device.processors)
    threading.Thread(target=_exit_with_head, args=(setup.folder,), daemon=True).start()
    gc.disable()  # importing torch makes many objects and no garbage, so collecting only slows it
    from xgpt.stages.worker import serve

    gc.freeze()
    gc.enable()
    serve(setup)


if __name__ == "__main__":
    main()
