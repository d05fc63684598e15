"""The head's side of Ray. Every call here blocks, so the event loop makes them in threads."""

import atexit
import json
import logging
import math
import os
import re
import signal
import socket
import threading
import time
import weakref
from collections import deque
from contextlib import suppress
from typing import Any, NamedTuple

from xgpt.core.errors import InvalidRequest, Unavailable, error_named
from xgpt.serving.ray.agent import Agent

os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
os.environ["RAY_ENABLE_AUTO_CONNECT"] = "0"  # or a call after its shutdown would start a new cluster
try:
    import ray
    from ray._private.state import available_resources_per_node
    from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy
except ImportError:
    raise InvalidRequest(
        "--ray needs the package ray; install xgpt with its extra, as in pip install '.[ray]'"
    ) from None

_BEAT_S = 0.25
_START_S = 60


class Offer(NamedTuple):
    """What is free on one of Ray's nodes."""

    id: str
    host: str
    processors: int
    gpus: int


_nodes = weakref.WeakSet["Node"]()


def _leave() -> None:
    """Before Ray shuts down, which no thread inside it would survive."""
    for node in list(_nodes):
        node.lose("xgpt is ending")
    time.sleep(1.5 * _BEAT_S)


def connect(address: str) -> str:
    """Returns this machine's address, as Ray knows it."""
    if not ray.is_initialized():
        handler = signal.getsignal(signal.SIGTERM)
        try:
            if address != "auto":  # Ray itself would go on trying for minutes
                host, _, port = address.rpartition(":")
                socket.create_connection((host.strip("[]"), int(port)), _START_S / 6).close()
            ray.init(address, log_to_driver=False, logging_level=logging.ERROR)
        except (OSError, ValueError, OverflowError, RuntimeError, ray.exceptions.RayError) as error:
            cause = " ".join(str(error).split())[:300]
            raise Unavailable(f"cannot join Ray at {address}, of which this machine must be a node: {cause}") from None
        signal.signal(signal.SIGTERM, handler)
        atexit.register(_leave)
    return str(ray.util.get_node_ip_address())  # type: ignore[no-untyped-call]


def offers(patience_s: float = 0) -> list[Offer]:
    """One for each address. It waits so long for nodes whose processors are all taken."""
    deadline_s = time.monotonic() + patience_s
    while True:
        try:
            free, every = available_resources_per_node(), ray.nodes()  # type: ignore[no-untyped-call]
        except (OSError, ray.exceptions.RayError) as error:
            raise Unavailable(f"Ray does not list its nodes: {error}") from None
        nodes = [node for node in every if node["Alive"] and node["Resources"].get("CPU")]
        found = [
            Offer(node["NodeID"], node["NodeManagerAddress"], int(own["CPU"]), int(own.get("GPU", 0)))
            for node in nodes
            if (own := free.get(node["NodeID"], {})).get("CPU", 0) >= 1
        ]
        if len(found) == len(nodes) or time.monotonic() >= deadline_s:
            return list({offer.host: offer for offer in found}.values())
        time.sleep(0.1)


class Node:
    """A placement group on one machine, and the agent in it. Once lost, it stays so."""

    def __init__(self, offer: Offer, patience_s: float) -> None:
        self.host, self.lost = offer.host, ""  # and why
        self.ends: dict[tuple[int, int], tuple[str, bool]] = {}  # by group and worker
        self.stopped = deque[int](maxlen=256)  # the latest groups that are to be, which every beat repeats
        self._patience_s, self._clocks = patience_s, deque[tuple[float, float]](maxlen=64)
        bundle = {"CPU": float(offer.processors), "GPU": float(offer.gpus)}
        self._group = ray.util.placement_group([bundle], bundle_label_selector=[{"ray.io/node-id": offer.id}])
        inside = PlacementGroupSchedulingStrategy(self._group, 0)
        actor: Any = ray.remote(Agent).options(
            num_cpus=offer.processors, num_gpus=offer.gpus, scheduling_strategy=inside
        )
        self._agent = actor.remote(offer.host)
        _nodes.add(self)

    @property
    def clock_offset_s(self) -> float:
        """How far its monotonic clock is ahead of the head's, by the quickest of the latest beats."""
        return min(list(self._clocks))[1]

    def ask(self, name: str, limit_s: float = math.inf, **arguments: object) -> Any:
        """Errors name the machine."""
        deadline_s = time.monotonic() + limit_s
        try:
            reply = self._agent.ask.remote(name, json.dumps(arguments))
            while not (self.lost or ray.wait([reply], timeout=_BEAT_S)[0]):
                if time.monotonic() > deadline_s:
                    self.lose(f"it gave no answer in {limit_s:g} s")
            found = {} if self.lost else json.loads(ray.get(reply))
        except ray.exceptions.RayError as error:
            raised = re.findall(r"^\w+Error: .*", str(error), re.MULTILINE)  # as when xgpt is not installed there
            self.lose(raised[-1] if raised else "Ray cannot reach it")
        if self.lost:
            raise Unavailable(f"the machine {self.host} cannot be used: {self.lost}")
        if "error" in found:
            raise error_named(found["error"], f"on the machine {self.host}: {found['message']}")
        return found["answer"]

    def greet(self, build: str) -> None:
        """From then on it is watched."""
        if (own := self.ask("build", _START_S)) != build:
            raise InvalidRequest(f"the machine {self.host} has xgpt {own}, and this one has {build}")
        self._beat()
        threading.Thread(target=self._watch, daemon=True).start()

    def _beat(self) -> None:
        began_s = time.monotonic()
        clock_s, ends = self.ask("beat", self._patience_s, stopped=list(self.stopped))
        took_s = time.monotonic() - began_s
        self._clocks.append((took_s, clock_s - began_s - took_s / 2))
        self.ends = {(group, worker): (how, killed) for group, worker, how, killed in ends}

    def _watch(self) -> None:
        while not self.lost:
            time.sleep(_BEAT_S)
            try:
                self._beat()
            except Unavailable:
                return

    def lose(self, why: str) -> None:
        """Ray ends its agent and frees its devices, as soon as it reaches the machine."""
        if not self.lost:
            self.lost = why
            with suppress(OSError, ray.exceptions.RayError):
                ray.util.remove_placement_group(self._group)
