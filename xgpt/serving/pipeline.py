"""Starts a pipeline of workers on this machine, talks to it, and ends it."""

import asyncio
import os
import shutil
import signal
import subprocess
import sys
from collections.abc import AsyncIterator, Sequence
from contextlib import ExitStack, asynccontextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import zmq
import zmq.asyncio

from xgpt.core.device import Device, Kernels
from xgpt.core.errors import Error, InvalidRequest, Unavailable
from xgpt.core.model import DType, ModelSpec
from xgpt.core.schedule import layer_ranges
from xgpt.transport.codec import Decoder, encode
from xgpt.transport.sockets import open_socket, private_folder
from xgpt.transport.stage_messages import Failed, FromWorker, Setup, ToWorker

_WORKER_ENVIRONMENT = {
    "OPENBLAS_NUM_THREADS": "1",
    # Activations are freed and allocated again in every layer. glibc would hand their memory back
    # to the system each time, and fault it in again.
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
    "MALLOC_TRIM_THRESHOLD_": str(2**26),
}


@dataclass(frozen=True)
class Runtime:
    """What is run, and on what."""

    spec: ModelSpec
    checkpoint: Path | None  # None: random weights
    dtype: DType
    device: Device
    kernels: Kernels


class Pipeline:
    def __init__(self, setups: Sequence[Setup], cleanup: ExitStack) -> None:
        self.setups = setups
        self._messages = asyncio.Queue[FromWorker | Error]()
        context = cleanup.enter_context(zmq.asyncio.Context())
        results = cleanup.enter_context(open_socket(context, zmq.PULL))
        results.bind(setups[0].address("head"))
        self._inboxes = [cleanup.enter_context(open_socket(context, zmq.PUSH)) for _ in setups]
        for setup, inbox in zip(setups, self._inboxes, strict=True):
            inbox.connect(setup.address(setup.stage))
        self.pids = [self._launch(setup, cleanup) for setup in setups]
        cleanup.callback(asyncio.create_task(self._read(results)).cancel)

    def _launch(self, setup: Setup, cleanup: ExitStack) -> int:
        # In a session of its own, so that Ctrl-C reaches the head alone.
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", "xgpt.stages"],
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=_WORKER_ENVIRONMENT | dict(os.environ),
            start_new_session=True,
        )
        cleanup.enter_context(process)
        cleanup.callback(process.kill)  # a worker holds nothing that needs saving
        assert process.stdin and process.stdout
        loop, output = asyncio.get_running_loop(), process.stdout.fileno()

        def watch() -> None:
            """A worker's standard output ends when it does."""
            if text := os.read(output, 2**16):
                sys.stderr.write(text.decode(errors="replace"))
                return
            loop.remove_reader(output)
            status = process.wait()
            how = f"exited with status {status}" if status >= 0 else f"died of a signal ({signal.strsignal(-status)})"
            self._messages.put_nowait(Unavailable(f"the worker of stage {setup.stage} (pid {process.pid}) {how}"))

        loop.add_reader(output, watch)
        cleanup.callback(loop.remove_reader, output)
        with suppress(BrokenPipeError):  # `watch` reports it
            process.stdin.write(setup.model_dump_json().encode() + b"\n")
        return process.pid

    async def _read(self, results: zmq.asyncio.Socket) -> None:
        decode = Decoder[FromWorker](FromWorker)
        try:
            while True:
                self._messages.put_nowait(decode(await results.recv_multipart()))
        except InvalidRequest as error:
            self._messages.put_nowait(Unavailable(f"a worker sent a {error}"))

    def send(self, message: ToWorker, stage: int = 0) -> None:
        self._inboxes[stage].send_multipart(encode(message))  # never waits: the queue has no limit

    async def receive(self) -> FromWorker:
        """Raises once a worker has failed or died."""
        message = await self._messages.get()
        if isinstance(message, Error):
            raise message
        if isinstance(message, Failed):
            if message.error == InvalidRequest.__name__:
                raise InvalidRequest(message.message)
            raise Unavailable(f"the worker of stage {message.stage} failed: {message.error}: {message.message}")
        return message


@asynccontextmanager
async def start_pipeline(runtime: Runtime, layer_counts: Sequence[int], pages: int) -> AsyncIterator[Pipeline]:
    """Yields once every worker has loaded its weights. Leaves no process and no file behind."""
    with ExitStack() as cleanup:
        folder = private_folder()
        cleanup.callback(shutil.rmtree, folder, ignore_errors=True)
        devices = runtime.device.split(len(layer_counts))
        setups = [
            Setup(
                stage=stage,
                spec=runtime.spec,
                checkpoint=str(runtime.checkpoint) if runtime.checkpoint else None,
                dtype=runtime.dtype,
                first_layer=layers.start,
                end_layer=layers.stop,
                pages=pages,
                device=devices[stage],
                kernels=runtime.kernels,
                folder=str(folder),
            )
            for stage, layers in enumerate(layer_ranges(layer_counts))
        ]
        pipeline = Pipeline(setups, cleanup)
        for _ in setups:
            await pipeline.receive()
        yield pipeline
