"""The Ray actor on each machine, which inspects and profiles the machine, and starts and watches its workers.

Ray's traffic is not encrypted, so it carries only JSON without secrets. The workers end when this process does.
"""

import asyncio
import json
import socket
import time
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import Any

from xgpt.checkpoints.checkpoint import open_checkpoint, watch_checkpoints
from xgpt.checkpoints.locate import locate
from xgpt.core.device import GPU, Device
from xgpt.core.errors import Error, InvalidRequest, name_of
from xgpt.core.formats import DType, Quantization
from xgpt.core.model import ModelSpec
from xgpt.core.record import Record
from xgpt.core.settings import Settings
from xgpt.serving.deployment.target import open_model
from xgpt.serving.executor.fork_server import fork_server
from xgpt.serving.executor.launcher import group_folder, start_worker
from xgpt.serving.hardware.detection import describe, detect_hardware
from xgpt.serving.hardware.profiles import ProfileCache
from xgpt.serving.host.terminal import set_up_logging
from xgpt.serving.ray import identity
from xgpt.transport.echo import open_echo, time_link
from xgpt.transport.keys import new_pair
from xgpt.transport.stage_messages import Setup
from xgpt.transport.wires import WorkerKeys, new_inbox


class Findings(Record):
    """Holds what an agent reports about its machine."""

    key: str  # the public key with which the machine's workers connect
    description: str  # of the hardware
    device: Device  # the part of the CPU that Ray has reserved
    gpus: tuple[GPU, ...]
    dtype: DType
    quantization: Quantization | None
    draft: ModelSpec | None = None  # as the machine holds it
    is_torch: bool  # the CPU runs torch's kernels, whose KV pages have another layout than those of the native ones
    page_tokens: int
    available_bytes: int  # of the machine, or of its fullest GPU


@dataclass
class _HostedGroup:
    """Holds this machine's part of one worker group."""

    cleanup: ExitStack = field(default_factory=ExitStack)  # closing it stops the workers and frees their ports
    inbox_secrets: dict[int, str] = field(default_factory=dict)  # the secret key of each worker's socket
    # For each worker that has exited: a description of the exit, and whether the worker was killed from outside.
    exits: dict[int, tuple[str, bool]] = field(default_factory=dict)


def _reserved_part(cpu: Device, processors: int) -> Device:
    """Returns the part of the CPU that corresponds to the processors that Ray has reserved, which may not be all."""
    threads = min(cpu.threads, max(1, cpu.threads * processors // len(cpu.processors)))
    return Device(processors=cpu.processors[: len(cpu.processors) * threads // cpu.threads], threads=threads)


class Agent:
    """Serves the head's remote calls on one machine. The call "look" must come before "profile" and "reserve"."""

    def __init__(self, host: str) -> None:
        set_up_logging()  # what workers print goes through the log, which Ray keeps in the actor's log file
        self._host = host
        self._groups: dict[int, _HostedGroup] = {}
        self._public_key, self._secret_key = new_pair()

    async def ask(self, name: str, arguments: str) -> str:
        """Calls the method `_on_NAME` with keyword arguments in JSON, and returns its result or its error in JSON."""
        try:
            answer = await getattr(self, f"_on_{name}")(**json.loads(arguments))
        except (Error, OSError) as error:
            return json.dumps({"error": name_of(error), "message": str(error)})
        return json.dumps({"answer": answer.model_dump(mode="json") if isinstance(answer, Record) else answer})

    async def _on_build(self) -> str:
        """Returns the version and source digest of this machine's xgpt."""
        return identity.build()

    async def _on_look(self, settings: Any, weights: bool, fingerprints: list[str], processors: int) -> Findings:
        """Opens the model and any draft, checks them against the head's `fingerprints`, and detects the hardware."""
        return await asyncio.to_thread(self._inspect, Settings.parse(settings), weights, fingerprints, processors)

    def _inspect(self, settings: Settings, weights: bool, fingerprints: list[str], processors: int) -> Findings:
        self._checkpoint = checkpoint = open_model(settings, weights=weights)
        draft = open_checkpoint(locate(settings.draft, weights=weights)) if settings.draft else None
        for own, fingerprint in zip(filter(None, (checkpoint, draft)), fingerprints, strict=True):
            if identity.fingerprint(own, weights=weights) != fingerprint:
                raise InvalidRequest(f"its {own.path} is another checkpoint than the one here")
        self._check_files = watch_checkpoints([checkpoint, draft], weights=weights)
        runtime, self._memory = detect_hardware(settings, checkpoint, draft, to_run=weights)
        self._runtime = runtime = replace(runtime, device=_reserved_part(runtime.device, processors))
        return Findings(
            key=self._public_key,
            description=describe(runtime),
            device=runtime.device,
            gpus=runtime.gpus,
            dtype=runtime.dtype,
            quantization=runtime.spec.quantization,
            draft=self._memory.draft,
            is_torch=not runtime.gpus and runtime.kernels.library is None,
            page_tokens=self._memory.page_tokens,
            available_bytes=self._memory.available_bytes,
        )

    async def _on_profile(self, workers: int, degrees: list[int], fresh: bool) -> Record:
        """Returns this machine's profile, from its own cache if possible."""
        cache = ProfileCache(self._runtime, self._memory)
        return await asyncio.to_thread(cache.load_or_measure, {workers: degrees}, fresh=fresh)

    async def _on_echo(self, caller: str) -> str:
        """Returns the address of a new echo socket, to which the holder of the public key `caller` can time a link."""
        return open_echo(self._host, caller)

    async def _on_time_link(self, address: str) -> Record:
        """Measures the link from this machine to the echo socket at `address`."""
        return await asyncio.to_thread(time_link, address, self._secret_key)

    async def _on_reserve(self, group: int, workers: list[int], stopped: list[int]) -> list[str]:
        """Stops the groups in `stopped`, then reserves a port for each of these workers and returns their addresses."""
        self._stop_groups(stopped)
        self._check_files()
        hosted = self._groups.setdefault(group, _HostedGroup())
        addresses = []
        for worker in workers:
            address, secret = new_inbox(self._host, self._reserve_port(hosted.cleanup))
            hosted.inbox_secrets[worker] = secret
            addresses.append(address)
        return addresses

    def _reserve_port(self, cleanup: ExitStack) -> int:
        """Holds a free port with a socket that does not listen, so that a worker can still bind to that port."""
        family = socket.AF_INET6 if ":" in self._host else socket.AF_INET
        placeholder = cleanup.enter_context(socket.socket(family))
        placeholder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        placeholder.bind((self._host, 0))
        return int(placeholder.getsockname()[1])

    async def _on_start(self, group: int, setups: list[Any], allowed: list[str]) -> list[int]:
        """Starts the reserved workers and returns their process ids. Only the public keys in `allowed` may connect."""
        parent = fork_server()
        await parent.ready()
        hosted = self._groups.get(group)
        if not hosted:
            return []  # the group has been stopped since it was reserved
        local_fields = {
            "folder": group_folder(hosted.cleanup),
            "kernels": self._runtime.kernels,
            "checkpoint": str(self._checkpoint.path),
            "draft": self._runtime.draft,
        }

        def on_exit(worker: int, description: str, killed: bool) -> None:
            hosted.exits[worker] = (description, killed)

        pids = []
        try:
            for setup in map(Setup.parse, setups):
                keys = WorkerKeys(own=self._secret_key, inbox=hosted.inbox_secrets[setup.worker], allowed=allowed)
                local_setup = setup.model_copy(update=local_fields | {"keys": keys})
                pids.append((await start_worker(local_setup, parent, on_exit, hosted.cleanup)).pid)
        finally:
            if group not in self._groups:  # it was stopped while its workers were being forked
                hosted.cleanup.close()
        return pids

    async def _on_beat(self, stopped: list[int]) -> tuple[float, list[tuple[int, int, str, bool]]]:
        """Handles a heartbeat: stops the groups in `stopped`, and returns the clock and the other groups' exits."""
        self._stop_groups(stopped)
        exits = [
            (group, worker, description, killed)
            for group, hosted in self._groups.items()
            for worker, (description, killed) in hosted.exits.items()
        ]
        return time.monotonic(), exits

    def _stop_groups(self, groups: list[int]) -> None:
        for group in self._groups.keys() & groups:
            self._groups.pop(group).cleanup.close()
