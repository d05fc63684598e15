"""Runs `xgpt serve` on one endpoint, and starts it again after a kill, as systemd would."""

import asyncio
import os
import subprocess
import sys
from pathlib import Path
from typing import Self


class RestartingServer:
    """A context in which a server runs with these arguments. Whatever a killed one leaves behind lies in `folder`."""

    def __init__(self, folder: Path, *arguments: object) -> None:
        self.endpoint = f"ipc://{folder}/server"
        self._command = [sys.executable, "-m", "xgpt", "serve", *map(str, arguments), "--endpoint", self.endpoint]
        self._environment = os.environ | {"XDG_RUNTIME_DIR": str(folder)}

    def _start(self) -> None:
        self._process = subprocess.Popen(self._command, stdout=subprocess.PIPE, env=self._environment)
        assert self._process.stdout
        if not self._process.stdout.readline():
            sys.exit(f"the server exited with status {self._process.wait()} while starting")

    def _kill(self) -> None:
        with self._process:
            self._process.kill()

    @property
    def pid(self) -> int:
        return self._process.pid

    async def kill_and_restart(self) -> None:
        self._kill()
        await asyncio.to_thread(self._start)

    def __enter__(self) -> Self:
        self._start()
        return self

    def __exit__(self, *_: object) -> None:
        self._kill()
