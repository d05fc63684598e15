"""Starts a layout's workers on this machine, talks to them, and ends them."""

import asyncio
import os
import shutil
import signal
import subprocess
import sys
from collections.abc import AsyncIterator, Iterable, Sequence
from contextlib import ExitStack, asynccontextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import zmq
import zmq.asyncio

from xgpt.core.device import Device, Kernels
from xgpt.core.errors import Error, InvalidRequest, Unavailable
from xgpt.core.layout import Layout, place
from xgpt.core.memory import Pool
from xgpt.core.model import DType, ModelSpec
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


class Workers:
    def __init__(self, setups: Sequence[Setup], cleanup: ExitStack) -> None:
        self.setups, self.spec = setups, setups[0].spec
        self.parts = place(self.spec, setups[0].layout)
        self._messages = asyncio.Queue[FromWorker | Error]()
        context = cleanup.enter_context(zmq.asyncio.Context())
        results = cleanup.enter_context(open_socket(context, zmq.PULL))
        results.bind(setups[0].address("head"))
        self._inboxes = [cleanup.enter_context(open_socket(context, zmq.PUSH)) for _ in setups]
        for setup, inbox in zip(setups, self._inboxes, strict=True):
            inbox.connect(setup.address(setup.worker))
        self.pids = [self._launch(setup, cleanup) for setup in setups]
        cleanup.callback(asyncio.create_task(self._read(results)).cancel)

    def _name(self, worker: int) -> str:
        part = self.parts[worker]
        replica = f" of replica {part.replica}" * (self.setups[0].layout.replicas > 1)
        return f"{f'worker {part.rank}' if part.degree > 1 else 'the worker'} of stage {part.stage}{replica}"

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
            self._messages.put_nowait(Unavailable(f"{self._name(setup.worker)} (pid {process.pid}) {how}"))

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

    def send(self, message: ToWorker, workers: Iterable[int]) -> None:
        frames = encode(message)
        for worker in workers:
            self._inboxes[worker].send_multipart(frames)  # never waits: the queue has no limit

    async def receive(self) -> FromWorker:
        """Raises once a worker has failed or died."""
        message = await self._messages.get()
        if isinstance(message, Error):
            raise message
        if isinstance(message, Failed):
            if message.error == InvalidRequest.__name__:
                raise InvalidRequest(message.message)
            raise Unavailable(f"{self._name(message.worker)} failed: {message.error}: {message.message}")
        return message


@asynccontextmanager
async def start_workers(runtime: Runtime, layout: Layout, pool: Pool, split: int = 0) -> AsyncIterator[Workers]:
    """Yields once every worker has loaded its weights. Leaves no process and no file behind.

    The cores are split among the workers, or into `split` shares of which they take the first.
    """
    with ExitStack() as cleanup:
        folder = private_folder()
        cleanup.callback(shutil.rmtree, folder, ignore_errors=True)
        setups = [
            Setup(
                worker=worker,
                spec=runtime.spec,
                layout=layout,
                checkpoint=str(runtime.checkpoint) if runtime.checkpoint else None,
                dtype=runtime.dtype,
                pool=pool,
                device=device,
                kernels=runtime.kernels,
                folder=str(folder),
            )
            for worker, device in enumerate(runtime.device.split(split or layout.workers)[: layout.workers])
        ]
        workers = Workers(setups, cleanup)
        for _ in setups:
            await workers.receive()
        yield workers
