"""The worker process: loads its part of a stage, then runs its encoder loop, its decoder loop or both.

ZeroMQ's own thread receives the next step while the loops compute.
"""

import asyncio
import gc
import traceback
from collections.abc import Sequence
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path

import torch
import uvloop
import zmq
import zmq.asyncio

from xgpt.checkpoints.checkpoint import open_checkpoint
from xgpt.core.device import Finding
from xgpt.core.errors import Error
from xgpt.core.layout import Part, place, routes, stage_workers
from xgpt.core.record import Record
from xgpt.stages.backends.gpu.startup import explained
from xgpt.stages.backends.interface import Sizes
from xgpt.stages.backends.selection import open_device
from xgpt.stages.model.runner import StageRunner
from xgpt.stages.model.weights import checkpoint_weights, random_weights
from xgpt.stages.worker.outbox import Outbox, send_once
from xgpt.stages.worker.profiler import Profiler
from xgpt.transport.codec import Decoder
from xgpt.transport.collectives import Group
from xgpt.transport.stage_messages import (
    Compact,
    Done,
    EncoderOutput,
    Export,
    Failed,
    Forward,
    KVTransfer,
    Measure,
    Ready,
    Receiver,
    Setup,
    ToWorker,
)
from xgpt.transport.wires import bound, receive


def _load(setup: Setup, part: Part) -> tuple[StageRunner, list[Finding]]:
    spec = setup.spec
    if setup.checkpoint is None:
        weights = random_weights(spec, setup.dtype)
    else:
        weights = checkpoint_weights(open_checkpoint(Path(setup.checkpoint)))
    group = Group(part.rank, part.degree)
    group.join(f"{setup.folder}/group-{part.worker - part.rank}", setup.device.gpu)  # before any thread is pinned
    choose = open_device(setup.device, setup.kernels)
    backend, findings = choose(setup.dtype, Sizes(spec.hidden, spec.head_size, spec.encoder_layers > 0))
    return StageRunner(spec, backend, weights, part, setup.pool, group), findings


class Worker:
    """Every worker of a stage gets each step, and the first passes it on."""

    def __init__(self, setup: Setup) -> None:
        self._setup, parts = setup, place(setup.spec, setup.layout)
        self._part = part = parts[setup.worker]
        self._routes = [route for route in routes(setup.spec, parts, part.replica) if route.source == part.worker]
        onward: Sequence[Receiver] = ["head"] if part.is_last else stage_workers(parts, part.replica, part.stage + 1)
        self._onward = [] if part.rank else onward
        self._context = zmq.Context()
        self._kept = ExitStack()  # never closed: the process is killed
        self._steps = {phase: asyncio.Queue[Forward]() for phase in part.role.split("+")}

    @cached_property
    def _profiler(self) -> Profiler:
        return Profiler(self._stage)

    async def run(self) -> None:
        setup = self._setup
        try:
            inbox = bound(zmq.asyncio.Context(self._context), setup.address(setup.worker), setup.keys)
            self._inbox, _ = self._kept.enter_context(inbox)
            self._stage, findings = _load(setup, self._part)
            self._stage.clock_offset_s = setup.clock_offset_s
            self._outbox = Outbox(self._context, setup, self._stage.backend.staging)
            gc.freeze()
            await self._send(Ready(worker=setup.worker, failed=[one for one in findings if one.state == "failed"]))
            await asyncio.gather(self._receive(), self._outbox.watch(), *map(self._stage_loop, self._steps.values()))
        except Exception as raised:
            error = raised if setup.device.gpu is None else explained(raised, setup.device.gpu)
            if not isinstance(error, Error):
                traceback.print_exc()
            failed = Failed(worker=setup.worker, error=type(error).__name__, message=str(error))
            send_once(self._context, setup.address("head"), setup.keys, [failed])
            await asyncio.Event().wait()  # the head ends this process once it has read the report

    async def _receive(self) -> None:
        """Hands out one message at a time: every stage must see steps and page moves in one order."""
        decode = Decoder[ToWorker](ToWorker)
        while True:
            match message := decode(await receive(self._inbox)):
                case Forward():
                    self._steps[message.phase].put_nowait(message)
                    await self._steps[message.phase].join()
                case KVTransfer() | EncoderOutput():
                    self._stage.store(message)
                    await self._send(Done(step=message.handover), ["head"] if message.is_last else [])
                case Compact():
                    await self._send(self._stage.compact(message), self._onward)
                case Export():
                    await self._outbox.export(message.address, self._stage.export(message))
                case Measure():
                    await self._send(self._profiler.measure(message), [] if self._part.rank else ["head"])

    async def _stage_loop(self, steps: asyncio.Queue[Forward]) -> None:
        """The encoder loop, or the decoder loop."""
        while True:
            step = await steps.get()
            await (self._send(self._stage.decode_multi_step(step)) if step.repeats else self._forward(step))
            steps.task_done()

    async def _forward(self, step: Forward) -> None:
        result, x = self._stage.forward(step)
        await self._outbox.post([(result, self._onward)])
        if step.handover is not None and self._routes:
            await self._outbox.post(
                [(one, [route.target]) for route in self._routes for one in self._stage.kv_transfers(step, x, route)]
            )

    async def _send(self, message: Record, receivers: Sequence[Receiver] = ("head",)) -> None:
        await self._outbox.post([(lambda: message, receivers)])


def serve(setup: Setup) -> None:
    with torch.inference_mode():
        uvloop.run(Worker(setup).run())
