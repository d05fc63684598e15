"""The front's process. It prints a line when it is ready, and stops when its standard input ends."""

import asyncio
import gc
import os
import shutil
import socket
import sys
from pathlib import Path

import uvicorn
import uvloop

from xgpt.serving.host.machine import allow_many_files
from xgpt.serving.http.app import Api
from xgpt.serving.http.config import ApiServerConfig
from xgpt.serving.http.listener import BACKLOG

MAX_HEADER_BYTES = 2**16
_FAREWELL_S = 5  # for slow readers of the last answers
_IDLE_S = 75  # longer than clients and load balancers keep a connection, so that they close it first


async def _serve(config: ApiServerConfig) -> None:
    options = uvicorn.Config(
        Api(config),
        http="h11",  # httptools sets no limit on headers
        h11_max_incomplete_event_size=MAX_HEADER_BYTES,
        ws="none",
        lifespan="off",
        log_level="error",
        access_log=False,
        server_header=False,
        proxy_headers=False,
        backlog=BACKLOG,
        timeout_keep_alive=_IDLE_S,
        timeout_graceful_shutdown=_FAREWELL_S,
    )
    server, loop = uvicorn.Server(options), asyncio.get_running_loop()

    def stop() -> None:
        loop.remove_reader(0)
        shutil.rmtree(Path(config.head.removeprefix("ipc://")).parent, ignore_errors=True)  # a killed head cannot
        server.should_exit = True

    loop.add_reader(0, stop)
    options.load()
    gc.freeze()
    os.write(1, b"ready\n")
    await server.serve([socket.socket(fileno=config.descriptor)])


if __name__ == "__main__" and (line := sys.stdin.buffer.readline()).endswith(b"\n"):
    allow_many_files()
    uvloop.run(_serve(ApiServerConfig.model_validate_json(line)))
