"""Connects the head to Ray, and to the agent on each machine.

Every call here blocks, so code in the event loop must make it in a thread.
"""

import atexit
import json
import logging
import math
import os
import signal
import socket
import threading
import time
import weakref
from collections import deque
from contextlib import suppress
from importlib import import_module
from typing import Any, NamedTuple

from xgpt.core.errors import InvalidRequest, Unavailable, error_named
from xgpt.serving.ray.agent import Agent

os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
os.environ["RAY_ENABLE_AUTO_CONNECT"] = "0"  # otherwise a call after Ray's shutdown would start a new cluster
try:
    import ray
    from ray._private.state import available_resources_per_node
    from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy
except ImportError:
    raise InvalidRequest(
        "--ray needs the package ray; install xgpt with its extra, as in pip install '.[ray]'"
    ) from None

_HEARTBEAT_S = 0.25  # the interval between heartbeats, and between checks of a pending call
_AGENT_START_TIMEOUT_S = 60
_CONNECT_TIMEOUT_S = 10


class NodeOffer(NamedTuple):
    """Holds the free resources of one Ray node."""

    id: str  # Ray's id of the node
    host: str
    processors: int
    gpus: int


class _ClockSample(NamedTuple):
    """Holds one heartbeat's estimate of an agent's clock. The shorter the round trip, the better the estimate."""

    round_trip_s: float
    offset_s: float


_nodes = weakref.WeakSet["Node"]()  # those to release when the process exits


def _release_nodes() -> None:
    """Lets every heartbeat thread leave Ray before Ray shuts down, which a thread inside Ray would not survive."""
    for node in list(_nodes):
        node.lose("xgpt is ending")
    time.sleep(1.5 * _HEARTBEAT_S)


def _log_rays_message(message: dict[str, Any], **options: object) -> None:
    logging.getLogger(__name__).debug("Ray says: %s", message)


def connect(address: str) -> str:
    """Joins the Ray cluster at `address` unless already joined, and returns this machine's address in it."""
    if not ray.is_initialized():
        sigterm_handler = signal.getsignal(signal.SIGTERM)  # ray.init replaces it
        try:
            if address != "auto":  # this fails quickly, whereas Ray would keep trying for minutes
                host, _, port = address.rpartition(":")
                socket.create_connection((host.strip("[]"), int(port)), _CONNECT_TIMEOUT_S).close()
            # Ray prints its news of lost nodes to standard output, where results go, and has no option against it.
            import_module("ray._private.worker").print_to_stdstream = _log_rays_message  # type: ignore[attr-defined]
            ray.init(address, log_to_driver=False, logging_level=logging.ERROR)
        except (OSError, ValueError, OverflowError, RuntimeError, ray.exceptions.RayError) as error:
            cause = " ".join(str(error).split())[:300]
            raise Unavailable(f"cannot join Ray at {address}, of which this machine must be a node: {cause}") from None
        signal.signal(signal.SIGTERM, sigterm_handler)
        atexit.register(_release_nodes)
    return str(ray.util.get_node_ip_address())  # type: ignore[no-untyped-call]


def offers(timeout_s: float = 0) -> list[NodeOffer]:
    """Returns one offer for each host with a free processor.

    It waits up to `timeout_s` for nodes whose processors are all taken.
    """
    deadline_s = time.monotonic() + timeout_s
    while True:
        all_offers = _list_offers()
        usable = [offer for offer in all_offers if offer.processors >= 1]
        if len(usable) == len(all_offers) or time.monotonic() >= deadline_s:
            return list({offer.host: offer for offer in usable}.values())
        time.sleep(0.1)


def _list_offers() -> list[NodeOffer]:
    """Returns what is free on each live node that has processors, even if nothing is."""
    try:
        free_by_node = available_resources_per_node()  # type: ignore[no-untyped-call]
        nodes = ray.nodes()  # type: ignore[no-untyped-call]
    except (OSError, ray.exceptions.RayError) as error:
        raise Unavailable(f"Ray does not list its nodes: {error}") from None
    listed = []
    for node in nodes:
        if node["Alive"] and node["Resources"].get("CPU"):
            free = free_by_node.get(node["NodeID"], {})
            processors = int(free.get("CPU", 0))
            gpus = int(free.get("GPU", 0))
            listed.append(NodeOffer(node["NodeID"], node["NodeManagerAddress"], processors, gpus))
    return listed


def _failure_reason(error: ray.exceptions.RayError) -> str:
    """Returns one line for the user that says why a call to an agent failed."""
    if isinstance(error, ray.exceptions.RayTaskError):
        # The call raised an exception that the agent does not expect.
        return f"{type(error.cause).__name__}: {error.cause}".splitlines()[0]
    if isinstance(error, ray.exceptions.RayActorError) and error.actor_init_failed:
        # The agent could not be created, as when xgpt is not installed there. Ray keeps only the traceback's text.
        return str(error).strip().splitlines()[-1]
    return "Ray cannot reach it"


class Node:
    """Represents one machine in the head: a Ray placement group that reserves the offer, and the agent in it.

    A node that is lost stays lost. If its machine returns, that gets a new `Node`.
    """

    def __init__(self, offer: NodeOffer, heartbeat_timeout_s: float) -> None:
        self.host = offer.host
        self.lost = ""  # why the node was lost, or empty while it is alive
        # For each (group, worker) that has exited: a description of the exit, and whether it was killed from outside.
        self.exits: dict[tuple[int, int], tuple[str, bool]] = {}
        self.stopped_groups = deque[int](maxlen=256)  # the latest groups to stop; every heartbeat repeats them
        self._heartbeat_timeout_s = heartbeat_timeout_s
        self._clock_samples = deque[_ClockSample](maxlen=64)

        bundle = {"CPU": float(offer.processors), "GPU": float(offer.gpus)}
        self._placement_group = ray.util.placement_group([bundle], bundle_label_selector=[{"ray.io/node-id": offer.id}])
        strategy = PlacementGroupSchedulingStrategy(self._placement_group, 0)
        actor: Any = ray.remote(Agent).options(
            num_cpus=offer.processors, num_gpus=offer.gpus, scheduling_strategy=strategy
        )
        self._agent = actor.remote(offer.host)
        _nodes.add(self)

    @property
    def clock_offset_s(self) -> float:
        """Returns how far the machine's monotonic clock is ahead of the head's, by the fastest recent heartbeat."""
        samples = list(self._clock_samples)  # a copy, because the heartbeat thread appends to the original
        return min(samples).offset_s

    def call(self, name: str, timeout_s: float = math.inf, **arguments: object) -> Any:
        """Calls the agent's method `_on_NAME` and returns the result.

        An xgpt error in the agent is raised again here, with the same type. After a timeout or an error from Ray, the
        node is lost and `Unavailable` is raised. Each message names the machine.
        """
        deadline_s = time.monotonic() + timeout_s
        try:
            pending = self._agent.ask.remote(name, json.dumps(arguments))
            while not self.lost:
                ready, _ = ray.wait([pending], timeout=_HEARTBEAT_S)
                if ready:
                    break
                if time.monotonic() > deadline_s:
                    self.lose(f"it gave no answer in {timeout_s:g} s")
            reply = {} if self.lost else json.loads(ray.get(pending))
        except ray.exceptions.RayError as error:
            self.lose(_failure_reason(error))
        if self.lost:
            raise Unavailable(f"the machine {self.host} cannot be used: {self.lost}")
        if "error" in reply:
            raise error_named(reply["error"], f"on the machine {self.host}: {reply['message']}")
        return reply["answer"]

    def stop_group(self, group: int) -> None:
        """Has the agent stop a worker group, at the next heartbeat or before another group starts there."""
        if group not in self.stopped_groups:
            self.stopped_groups.append(group)

    def handshake(self, build: str) -> None:
        """Waits for the agent, checks that it runs the same build of xgpt, and starts the heartbeats."""
        remote_build = self.call("build", _AGENT_START_TIMEOUT_S)
        if remote_build != build:
            raise InvalidRequest(f"the machine {self.host} has xgpt {remote_build}, and this one has {build}")
        self._heartbeat()
        threading.Thread(target=self._heartbeat_until_lost, daemon=True).start()

    def _heartbeat(self) -> None:
        sent_s = time.monotonic()
        remote_clock_s, exits = self.call("beat", self._heartbeat_timeout_s, stopped=list(self.stopped_groups))
        round_trip_s = time.monotonic() - sent_s
        self._clock_samples.append(_ClockSample(round_trip_s, offset_s=remote_clock_s - sent_s - round_trip_s / 2))
        self.exits = {(group, worker): (description, killed) for group, worker, description, killed in exits}

    def _heartbeat_until_lost(self) -> None:
        while not self.lost:
            time.sleep(_HEARTBEAT_S)
            try:
                self._heartbeat()
            except Unavailable:
                return

    def lose(self, reason: str) -> None:
        """Marks the node as lost. Ray ends the agent and frees the devices as soon as it can reach the machine."""
        if not self.lost:
            self.lost = reason
            with suppress(OSError, ray.exceptions.RayError):
                ray.util.remove_placement_group(self._placement_group)
