"""The Ray actor on each machine. It looks at the machine, profiles it, and starts and watches its workers.

Ray's traffic is not encrypted, so it carries only JSON without secrets. The workers end when this process does.
"""

import asyncio
import json
import socket
import time
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import Any

from xgpt.checkpoints.checkpoint import open_checkpoint
from xgpt.checkpoints.locate import locate
from xgpt.core.device import GPU, Device
from xgpt.core.errors import Error, InvalidRequest, name_of
from xgpt.core.model import DType
from xgpt.core.record import Record
from xgpt.core.settings import Settings
from xgpt.serving.executor.fork_server import fork_server
from xgpt.serving.executor.launcher import group_folder, start_worker
from xgpt.serving.hardware.detection import describe, size_up
from xgpt.serving.hardware.profiles import Profiles
from xgpt.serving.ray import identity
from xgpt.transport.echo import open_echo, time_link
from xgpt.transport.keys import new_pair
from xgpt.transport.stage_messages import Setup
from xgpt.transport.wires import WorkerKeys, new_inbox


class Findings(Record):
    """Of one machine."""

    key: str  # public, with which its workers connect
    description: str
    device: Device
    gpus: tuple[GPU, ...]
    dtype: DType
    is_torch: bool  # its KV pages then have another order
    page_tokens: int
    available_bytes: int  # of the machine, or of its fullest GPU


@dataclass
class _HostedGroup:
    cleanup: ExitStack = field(default_factory=ExitStack)
    secrets: dict[int, str] = field(default_factory=dict)  # of the inboxes, by worker
    ends: dict[int, tuple[str, bool]] = field(default_factory=dict)


class Agent:
    def __init__(self, host: str) -> None:
        self._host, self._groups = host, dict[int, _HostedGroup]()
        self._public, self._secret = new_pair()

    async def ask(self, name: str, arguments: str) -> str:
        """Calls `_on_NAME`."""
        try:
            answer = await getattr(self, f"_on_{name}")(**json.loads(arguments))
        except (Error, OSError) as error:
            return json.dumps({"error": name_of(error) if isinstance(error, Error) else "Error", "message": str(error)})
        return json.dumps({"answer": answer.model_dump(mode="json") if isinstance(answer, Record) else answer})

    async def _on_build(self) -> str:
        return identity.build()

    async def _on_look(self, settings: Any, weights: bool, fingerprint: str, processors: int) -> Findings:
        return await asyncio.to_thread(self._look, Settings.parse(settings), weights, fingerprint, processors)

    def _look(self, settings: Settings, weights: bool, fingerprint: str, processors: int) -> Findings:
        self._checkpoint = checkpoint = open_checkpoint(locate(settings.model, weights=weights))
        if identity.fingerprint(checkpoint, weights=weights) != fingerprint:
            raise InvalidRequest(f"its {checkpoint.path} is another checkpoint than the one here")
        self._check_files = checkpoint.watch_files(weights=weights)
        runtime, self._memory = size_up(settings, checkpoint, to_run=weights)
        whole = runtime.device  # of which Ray may have been given only a part
        threads = min(whole.threads, max(1, whole.threads * processors // len(whole.processors)))
        device = Device(
            processors=whole.processors[: len(whole.processors) * threads // whole.threads], threads=threads
        )
        self._runtime = runtime = replace(runtime, device=device)
        return Findings(
            key=self._public,
            description=describe(runtime),
            device=device,
            gpus=runtime.gpus,
            dtype=runtime.dtype,
            is_torch=not runtime.gpus and runtime.kernels.library is None,
            page_tokens=self._memory.page_tokens,
            available_bytes=self._memory.available_bytes,
        )

    async def _on_profile(self, workers: int, degrees: list[int], fresh: bool) -> Record:
        return await asyncio.to_thread(Profiles(self._runtime, self._memory).of, {workers: degrees}, fresh=fresh)

    async def _on_echo(self, caller: str) -> str:
        return open_echo(self._host, caller)

    async def _on_time_link(self, address: str) -> Record:
        return await asyncio.to_thread(time_link, address, self._secret)

    async def _on_reserve(self, group: int, workers: list[int], stopped: list[int]) -> list[str]:
        """Each port is held by a socket that does not listen, beside which its worker may bind."""
        await self._on_beat(stopped)
        self._check_files()
        own, addresses = self._groups.setdefault(group, _HostedGroup()), []
        for worker in workers:
            holder = own.cleanup.enter_context(socket.socket(socket.AF_INET6 if ":" in self._host else socket.AF_INET))
            holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            holder.bind((self._host, 0))
            address, own.secrets[worker] = new_inbox(self._host, holder.getsockname()[1])
            addresses.append(address)
        return addresses

    async def _on_start(self, group: int, setups: list[Any], allowed: list[str]) -> list[int]:
        await (parent := fork_server()).ready()
        if not (own := self._groups.get(group)):
            return []
        here = {"folder": group_folder(own.cleanup), "kernels": self._runtime.kernels}
        here["checkpoint"], pids = str(self._checkpoint.path), []

        def on_end(worker: int, how: str, killed: bool) -> None:
            own.ends[worker] = how, killed

        for setup in map(Setup.parse, setups):
            keys = WorkerKeys(own=self._secret, inbox=own.secrets[setup.worker], allowed=allowed)
            pids.append(start_worker(setup.model_copy(update=here | {"keys": keys}), parent, on_end, own.cleanup).pid)
        return pids

    async def _on_beat(self, stopped: list[int]) -> Any:
        """Stops these groups. Returns its clock, and the workers of the others that have ended."""
        for group in self._groups.keys() & stopped:
            self._groups.pop(group).cleanup.close()
        ends = [(group, worker, *end) for group, own in self._groups.items() for worker, end in own.ends.items()]
        return time.monotonic(), ends
