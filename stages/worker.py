"""The worker process: loads one stage, then runs its encoder and decoder loops.

A send only queues its frames. ZeroMQ's own thread moves them, and receives the next step's,
while the loops compute.
"""

import asyncio
import gc
import traceback
from functools import cached_property
from pathlib import Path

import torch
import uvloop
import zmq
import zmq.asyncio

from xgpt.checkpoints.checkpoint import open_checkpoint
from xgpt.core.errors import Error
from xgpt.core.record import Record
from xgpt.stages.backend import Backend
from xgpt.stages.cpu import binding
from xgpt.stages.cpu.native import NativeBackend
from xgpt.stages.profiler import Profiler
from xgpt.stages.reference import TorchBackend
from xgpt.stages.stage import Stage
from xgpt.stages.weights import checkpoint_weights, random_weights
from xgpt.transport.codec import Decoder, encode
from xgpt.transport.sockets import open_socket
from xgpt.transport.stage_messages import Compact, Done, Failed, Forward, Measure, Ready, Setup, ToWorker


def _start_backend(setup: Setup) -> Backend:
    if setup.kernels.library is None:
        torch.set_num_threads(setup.device.threads)
        return TorchBackend(setup.dtype)
    torch.set_num_threads(1)  # its idle threads would spin on the kernels' cores
    library = binding.load(setup.kernels.library)
    binding.start_threads(library, setup.device)
    return NativeBackend(library, setup.dtype)


def _load(setup: Setup) -> Stage:
    if setup.checkpoint is None:
        weights = random_weights(setup.spec, setup.dtype)
    else:
        weights = checkpoint_weights(open_checkpoint(Path(setup.checkpoint)))
    layers = range(setup.first_layer, setup.end_layer)
    return Stage(setup.spec, _start_backend(setup), weights, layers, setup.pages)


class Worker:
    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        context = zmq.asyncio.Context()
        self._inbox = open_socket(context, zmq.PULL)
        self._inbox.bind(setup.address(setup.stage))
        self._head = open_socket(context, zmq.PUSH)
        self._head.connect(setup.address("head"))
        self._next = open_socket(context, zmq.PUSH)
        if setup.end_layer < setup.spec.layers:
            self._next.connect(setup.address(setup.stage + 1))
        self._steps = {phase: asyncio.Queue[Forward]() for phase in ("encode", "decode")}

    @cached_property
    def _profiler(self) -> Profiler:
        return Profiler(self._stage)

    async def run(self) -> None:
        try:
            self._stage = _load(self._setup)
            gc.freeze()
            await self._head.send_multipart(encode(Ready(stage=self._setup.stage)))
            await asyncio.gather(self._receive(), self._stage_loop("encode"), self._stage_loop("decode"))
        except Exception as error:
            if not isinstance(error, Error):
                traceback.print_exc()
            report = Failed(stage=self._setup.stage, error=type(error).__name__, message=str(error))
            await self._head.send_multipart(encode(report))
            await asyncio.Event().wait()  # the head ends this process once it has read the report

    async def _receive(self) -> None:
        """Hands out one message at a time: every stage must see steps and page moves in one order."""
        decode = Decoder[ToWorker](ToWorker)
        while True:
            match message := decode(await self._inbox.recv_multipart(copy=False)):
                case Forward():
                    self._steps[message.phase].put_nowait(message)
                    await self._steps[message.phase].join()
                case Compact():
                    await self._pass_on(self._stage.compact(message))
                case Measure():
                    await self._head.send_multipart(encode(self._profiler.measure(message)))

    async def _stage_loop(self, phase: str) -> None:
        """The encoder loop, or the decoder loop."""
        steps = self._steps[phase]
        while True:
            await self._pass_on(self._stage.forward(await steps.get()))
            steps.task_done()

    async def _pass_on(self, message: Record) -> None:
        await (self._head if isinstance(message, Done) else self._next).send_multipart(encode(message), copy=False)


def serve(setup: Setup) -> None:
    with torch.inference_mode():
        uvloop.run(Worker(setup).run())
