"""The entry point of the API server's process.

The process reads its config as one line of JSON from standard input, prints a line when it is ready, and stops when
its standard input closes. `api_server.py` is the parent's side of this exchange.
"""

import asyncio
import gc
import os
import shutil
import socket
import sys
from pathlib import Path

import uvicorn
import uvloop

from xgpt.serving.host.machine import raise_open_file_limit
from xgpt.serving.host.terminal import logging_in_background, set_up_logging
from xgpt.serving.http.access import with_cors
from xgpt.serving.http.app import ApiApp
from xgpt.serving.http.config import ApiServerConfig
from xgpt.serving.http.listener import BACKLOG

MAX_HEADER_BYTES = 2**16
_GRACEFUL_SHUTDOWN_S = 5  # how long slow clients get to read their last responses
_KEEP_ALIVE_S = 75  # longer than clients and load balancers keep an idle connection, so that they close it first
_STDIN_FD = 0
_STDOUT_FD = 1


def _uvicorn_config(config: ApiServerConfig) -> uvicorn.Config:
    return uvicorn.Config(
        with_cors(ApiApp(config), config),
        ssl_certfile=config.ssl_certfile,
        ssl_keyfile=config.ssl_keyfile,
        http="h11",  # the alternative, httptools, does not limit the size of headers
        h11_max_incomplete_event_size=MAX_HEADER_BYTES,
        ws="none",
        lifespan="off",
        log_level="error",
        access_log=False,
        server_header=False,
        proxy_headers=False,
        backlog=BACKLOG,
        timeout_keep_alive=_KEEP_ALIVE_S,
        timeout_graceful_shutdown=_GRACEFUL_SHUTDOWN_S,
    )


async def _serve(config: ApiServerConfig) -> None:
    server = uvicorn.Server(_uvicorn_config(config))
    loop = asyncio.get_running_loop()

    def stop() -> None:
        loop.remove_reader(_STDIN_FD)
        # If the head was killed, it has had no chance to remove the folder of its socket.
        socket_folder = Path(config.head_endpoint.removeprefix("ipc://")).parent
        shutil.rmtree(socket_folder, ignore_errors=True)
        server.should_exit = True

    # The parent writes nothing after the config, so standard input becomes readable only when it closes.
    loop.add_reader(_STDIN_FD, stop)
    server.config.load()
    gc.freeze()  # later collections skip the objects of start-up
    os.write(_STDOUT_FD, b"ready\n")
    await server.serve([socket.socket(fileno=config.listener_fd)])


def main() -> None:
    config_line = sys.stdin.buffer.readline()
    if not config_line.endswith(b"\n"):  # the parent stopped before it had sent the whole config
        return
    raise_open_file_limit()
    set_up_logging()
    with logging_in_background():
        uvloop.run(_serve(ApiServerConfig.model_validate_json(config_line)))


if __name__ == "__main__":
    main()
