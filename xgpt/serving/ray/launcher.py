"""Starts a worker group on a Ray cluster, through the agent of each worker's machine."""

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

_EXIT_POLL_S = 0.05
_group_ids = count()  # unique across launchers, because an agent outlives them


@dataclass
class _RemoteWorker:
    """Represents, in the head, a worker process that an agent has started."""

    node: Node
    group: int
    pid: int
    is_reaped: bool = False

    def kill(self) -> None:
        """Stops the group's workers on this node, at the next heartbeat or before another group starts there."""
        self.is_reaped = True
        self.node.stop_group(self.group)


async def _call_in_thread(node: Node, name: str, **arguments: Any) -> Any:
    return await in_daemon_thread(partial(node.call, name, **arguments))


async def _report_first_exit(group: int, node_by_worker: dict[int, Node], on_end: OnEnd) -> None:
    """Calls `on_end` for the first worker of the group that exits or whose machine is lost."""
    while True:
        await asyncio.sleep(_EXIT_POLL_S)
        for worker, node in node_by_worker.items():
            if node.lost:
                on_end(worker, f"is lost: {node.lost}", True)
                return
            if worker_exit := node.exits.get((group, worker)):
                on_end(worker, *worker_exit)
                return


class RayLauncher:
    """Launches worker groups on the given members. Only the head and these members may connect to the workers."""

    def __init__(self, roster: Roster, members: Sequence[Member]) -> None:
        self._roster = roster
        self._node_by_host = {member.node.host: member.node for member in members}
        self._allowed_keys = [roster.public_key, *(member.findings.key for member in members)]

    async def launch(
        self, setups: Sequence[Setup], context: zmq.asyncio.Context, on_end: OnEnd, cleanup: ExitStack
    ) -> Launch:
        """Reserves an address for every worker and then starts them, since each must know the others' addresses."""
        group = next(_group_ids)
        node_by_worker = {setup.worker: self._node_by_host[setup.device.host or ""] for setup in setups}
        setups_by_node: dict[Node, list[Setup]] = {}
        for setup in setups:
            setups_by_node.setdefault(node_by_worker[setup.worker], []).append(setup)

        unbound_address, inbox_secret = new_inbox(self._roster.host)
        keys = WorkerKeys(own=self._roster.secret_key, inbox=inbox_secret, allowed=self._allowed_keys)
        results, head_address = cleanup.enter_context(bound(context, unbound_address, keys))
        addresses = {"head": head_address}
        for node, node_setups in setups_by_node.items():
            cleanup.callback(node.stop_group, group)
            addresses |= await self._reserve(node, group, node_setups)

        started = await asyncio.gather(
            *(self._start(node, group, node_setups, addresses) for node, node_setups in setups_by_node.items())
        )
        processes = [process for node_processes in started for process in node_processes]
        watcher = asyncio.create_task(_report_first_exit(group, node_by_worker, on_end))
        cleanup.callback(watcher.cancel)
        return Launch(setups[0].model_copy(update={"addresses": addresses}), keys, results, processes)

    async def _reserve(self, node: Node, group: int, setups: list[Setup]) -> dict[str, str]:
        """Returns the addresses that the node's agent reserves for these workers, by worker number."""
        workers = [setup.worker for setup in setups]
        stopped = list(node.stopped_groups)
        addresses = await _call_in_thread(node, "reserve", group=group, workers=workers, stopped=stopped)
        return dict(zip(map(str, workers), addresses, strict=True))

    async def _start(
        self, node: Node, group: int, setups: list[Setup], addresses: dict[str, str]
    ) -> list[_RemoteWorker]:
        update = {"addresses": addresses, "clock_offset_s": node.clock_offset_s}
        serialized = [setup.model_copy(update=update).model_dump(mode="json") for setup in setups]
        pids = await _call_in_thread(node, "start", group=group, setups=serialized, allowed=self._allowed_keys)
        return [_RemoteWorker(node, group, pid) for pid in pids]


@dataclass(frozen=True, kw_only=True)
class RayRuntime(Runtime):
    """Describes a runtime whose devices are on several machines.

    Its `kernels`, `checkpoint` and `draft` are placeholders for the workers: each agent substitutes its own.
    """

    worker_devices: tuple[Device, ...]  # one for each possible worker; a layout uses the first ones

    def devices(self, workers: int) -> list[Device]:
        return list(self.worker_devices[:workers])

    def name(self, workers: int) -> str:
        noun = "GPU" if self.gpus else "worker"
        return f"{workers} {noun}s" if workers > 1 else f"{workers} {noun}"
