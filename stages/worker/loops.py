"""A worker's main loops: it loads its part of a stage, then runs its encoder loop, its decoder loop or both.

ZeroMQ's own thread receives the next step while the loops compute.
"""

import asyncio
import gc
import time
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
from xgpt.core.errors import Error, name_of
from xgpt.core.layout import Part, place, routes, stage_workers
from xgpt.core.model import ModelSpec
from xgpt.core.record import Record
from xgpt.core.tensors import whole
from xgpt.cuda.graphs import GraphPool
from xgpt.stages.backends.gpu.out_of_memory import explain_out_of_memory, is_out_of_memory
from xgpt.stages.backends.interface import ModelSizes
from xgpt.stages.backends.selection import open_device
from xgpt.stages.model.capture import capture_graphs
from xgpt.stages.model.drafter import Drafter
from xgpt.stages.model.proposals import verifying, with_drafts
from xgpt.stages.model.random_weights import random_weights
from xgpt.stages.model.runner import StageRunner
from xgpt.stages.model.weights import checkpoint_weights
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


def _load(setup: Setup, part: Part) -> tuple[StageRunner, Drafter | None, list[Finding]]:
    """Returns the runner and any draft model with their weights loaded, and the findings of the kernels' self-check."""
    group = Group(part.rank, part.degree)
    first_worker = part.worker - part.rank
    # Joining starts threads, so it must happen before `open_device` pins this thread to one core.
    group.join(f"{setup.folder}/group-{first_worker}", setup.device.gpu)
    choose_backend = open_device(setup.device, setup.kernels)
    graph_pool = GraphPool() if setup.kernels.has_graphs else None
    findings: list[Finding] = []

    def load(spec: ModelSpec, checkpoint: str | None, part: Part, group: Group) -> StageRunner:
        if checkpoint is None:
            weights = random_weights(spec, setup.dtype)
        else:
            weights = checkpoint_weights(open_checkpoint(Path(checkpoint)))
        backend, found = choose_backend(setup.dtype, ModelSizes.of(spec))
        runner = StageRunner(spec, backend, weights, part, setup.pool, group)
        if graph_pool and part.role != "encode":
            found.append(capture_graphs(runner, graph_pool))
        findings.extend(finding for finding in found if finding not in findings)
        return runner

    runner = load(setup.spec, setup.checkpoint, part, group)
    draft = setup.draft
    if not (draft and part.runs_draft):
        return runner, None, findings
    draft_runner = load(draft.spec, draft.checkpoint, whole(draft.spec), Group())
    return runner, Drafter(draft_runner, setup.spec.vocabulary), findings


def _result_receivers(parts: Sequence[Part], part: Part) -> Sequence[Receiver]:
    """Returns who gets a worker's results. Every worker of a stage runs each step, but only rank 0 passes it on."""
    if part.rank != 0:
        return []
    if part.is_last:
        return ["head"]
    return stage_workers(parts, part.replica, part.stage + 1)


class Worker:
    """Connects a `StageRunner` to the sockets: receives messages, runs them in order, and sends the results."""

    def __init__(self, setup: Setup) -> None:
        parts = place(setup.spec, setup.layout)
        part = parts[setup.worker]
        self._setup = setup
        self._part = part
        self._routes = [route for route in routes(setup.spec, parts, part.replica) if route.source == part.worker]
        self._result_receivers = _result_receivers(parts, part)
        self._context = zmq.Context()
        self._resources = ExitStack()  # never closed, because the process is killed
        self._step_queues = {phase: asyncio.Queue[Forward]() for phase in part.role.split("+")}

    @cached_property
    def _profiler(self) -> Profiler:
        return Profiler(self._runner, self._drafter)

    async def run(self) -> None:
        """Serves until the process is ended. Any failure is reported to the head."""
        try:
            await self._start()
            stage_loops = map(self._stage_loop, self._step_queues.values())
            await asyncio.gather(self._receive(), self._outbox.watch(), *stage_loops)
        except Exception as error:
            self._report_failure(error)
            await asyncio.Event().wait()  # the head ends this process once it has read the report

    async def _start(self) -> None:
        """Binds the inbox, loads the model, and tells the head that this worker is ready."""
        setup = self._setup
        inbox = bound(zmq.asyncio.Context(self._context), setup.address(setup.worker), setup.keys)
        self._inbox, _ = self._resources.enter_context(inbox)
        self._runner, self._drafter, findings = _load(setup, self._part)
        self._runner.clock_offset_s = setup.clock_offset_s
        self._outbox = Outbox(self._context, setup, self._runner.backend.staging)
        gc.freeze()
        failed_kernels = [finding for finding in findings if finding.state == "failed"]
        await self._send(Ready(worker=setup.worker, failed=failed_kernels), ["head"])

    def _report_failure(self, error: Exception) -> None:
        """Sends the exception that is being handled to the head, and prints its traceback if it was unexpected."""
        setup = self._setup
        if setup.device.gpu is not None and is_out_of_memory(error):
            error = explain_out_of_memory(error, setup.device.gpu)
        message = str(error)
        if not isinstance(error, Error):
            traceback.print_exc()
            message = f"{type(error).__name__}: {message}"
        failed = Failed(worker=setup.worker, error=name_of(error), message=message)
        send_once(self._context, setup.address("head"), setup.keys, [failed])

    async def _receive(self) -> None:
        """Handles one message at a time, because every stage must see steps and page moves in the same order."""
        decode = Decoder[ToWorker](ToWorker)
        while True:
            message = decode(await receive(self._inbox))
            match message:
                case Forward():
                    steps = self._step_queues[message.phase]
                    steps.put_nowait(message)
                    await steps.join()
                case KVTransfer() | EncoderOutput():
                    self._runner.store(message)
                    await self._send(Done(step=message.handover), ["head"] if message.is_last else [])
                case Compact():
                    if self._drafter:
                        self._drafter.runner.compact(message)
                    await self._send(self._runner.compact(message), self._result_receivers)
                case Export():
                    await self._outbox.export(message.address, self._runner.export(message))
                case Measure():
                    await self._send(self._profiler.measure(message), ["head"] if self._part.rank == 0 else [])

    async def _stage_loop(self, steps: asyncio.Queue[Forward]) -> None:
        """Runs the steps of one phase. This is the encoder loop or the decoder loop, depending on the queue."""
        while True:
            step = await steps.get()
            if step.repeats:
                await self._send(self._runner.decode_multi_step(step), ["head"])
            else:
                await self._forward(step)
            steps.task_done()

    async def _forward(self, step: Forward) -> None:
        """Runs a step and passes its result on. Any hand-over follows, so that it does not delay the next stage."""
        began_s = None
        if step.drafts:
            began_s = time.monotonic()
            step = with_drafts(step, self._drafter, self._runner.group, self._runner.backend.staging)
        if step.proposals and self._part.is_first:
            step = verifying(step)
        result, x = self._runner.forward(step, began_s)
        await self._outbox.post([(result, self._result_receivers)])
        if step.handover is None:
            return
        for route in self._routes:
            for transfers in self._runner.kv_transfers(step, x, route):
                await self._outbox.post([(transfer, [route.target]) for transfer in transfers])

    async def _send(self, message: Record, receivers: Sequence[Receiver]) -> None:
        await self._outbox.post([(lambda: message, receivers)])


def serve(setup: Setup) -> None:
    """Runs a worker in this process, until the process is ended."""
    with torch.inference_mode():
        uvloop.run(Worker(setup).run())
