"""Starts a group's workers through the agents of their machines."""

import asyncio
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import Any

import zmq.asyncio

from xgpt.core.device import Device
from xgpt.serving.executor.launcher import Launch, OnEnd
from xgpt.serving.executor.workers import Runtime
from xgpt.serving.host.tasks import in_daemon_thread
from xgpt.serving.ray.node import Node
from xgpt.serving.ray.roster import Member, Roster
from xgpt.transport.stage_messages import Setup
from xgpt.transport.wires import WorkerKeys, bound, new_inbox

_POLL_S = 0.05
_groups = count()


@dataclass
class _RemoteWorker:
    node: Node
    group: int
    pid: int
    is_reaped: bool = False

    def kill(self) -> None:
        """With its whole group, at the next beat, and before any other group starts there."""
        self.is_reaped = True
        _stop(self.node, self.group)


def _stop(node: Node, group: int) -> None:
    if group not in node.stopped:
        node.stopped.append(group)


async def _ask(node: Node, name: str, **arguments: Any) -> Any:
    return await in_daemon_thread(partial(node.ask, name, **arguments))


async def _watch(group: int, nodes: dict[int, Node], on_end: OnEnd) -> None:
    while True:
        await asyncio.sleep(_POLL_S)
        for worker, node in nodes.items():
            if end := (f"is lost: {node.lost}", True) if node.lost else node.ends.get((group, worker)):
                on_end(worker, *end)
                return


class RayLauncher:
    def __init__(self, roster: Roster, members: Sequence[Member]) -> None:
        self._roster, self._nodes = roster, {member.node.host: member.node for member in members}
        self._allowed = [roster.public, *(member.found.key for member in members)]

    async def launch(
        self, setups: Sequence[Setup], context: zmq.asyncio.Context, on_end: OnEnd, cleanup: ExitStack
    ) -> Launch:
        group, nodes = next(_groups), {setup.worker: self._nodes[setup.device.host or ""] for setup in setups}
        shares = {node: [setup for setup in setups if nodes[setup.worker] is node] for node in nodes.values()}
        address, secret = new_inbox(self._roster.host)
        keys = WorkerKeys(own=self._roster.secret, inbox=secret, allowed=self._allowed)
        results, address = cleanup.enter_context(bound(context, address, keys))
        addresses = {"head": address}
        for node, own in shares.items():
            cleanup.callback(_stop, node, group)
            workers = [setup.worker for setup in own]
            found = await _ask(node, "reserve", group=group, workers=workers, stopped=list(node.stopped))
            addresses |= dict(zip(map(str, workers), found, strict=True))

        async def start(node: Node) -> list[_RemoteWorker]:
            update = {"addresses": addresses, "clock_offset_s": node.clock_offset_s}
            sent = [setup.model_copy(update=update).model_dump(mode="json") for setup in shares[node]]
            pids = await _ask(node, "start", group=group, setups=sent, allowed=self._allowed)
            return [_RemoteWorker(node, group, pid) for pid in pids]

        processes = [process for own in await asyncio.gather(*map(start, shares)) for process in own]
        cleanup.callback(asyncio.create_task(_watch(group, nodes, on_end)).cancel)
        return Launch(setups[0].model_copy(update={"addresses": addresses}), keys, results, processes)


@dataclass(frozen=True, kw_only=True)
class RayRuntime(Runtime):
    """Each agent puts in its own kernels, and its own path to the checkpoint."""

    seats: tuple[Device, ...]

    def devices(self, workers: int) -> list[Device]:
        return list(self.seats[:workers])

    def name(self, workers: int) -> str:
        return f"{workers} {'GPU' if self.gpus else 'worker'}{'s' * (workers > 1)}"
