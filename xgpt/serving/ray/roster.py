"""Keeps the list of machines that take part: checks each one, profiles it and times its links."""

import logging
import math
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

from xgpt.checkpoints.checkpoint import Checkpoint
from xgpt.core.device import Device, MeasuredLink
from xgpt.core.errors import Error, InvalidRequest, Unavailable
from xgpt.core.settings import Settings
from xgpt.planning.costs.network import Machine
from xgpt.planning.costs.profile import Profile
from xgpt.planning.search.shapes import MAX_TP_DEGREE
from xgpt.serving.executor.workers import share_out
from xgpt.serving.ray import identity
from xgpt.serving.ray.agent import Findings
from xgpt.serving.ray.node import Node, NodeOffer, connect, offers
from xgpt.transport.echo import time_link
from xgpt.transport.keys import new_pair

log = logging.getLogger(__name__)

_RELEASE_TIMEOUT_S = 5  # how long to wait for Ray to free what an earlier run had reserved
_MAX_RETRY_WAIT_S = 300  # between attempts to add a machine that keeps failing


@dataclass(eq=False)
class Member:
    """Holds a machine that has passed its checks and, once it is measured, its profile and links."""

    node: Node
    findings: Findings
    devices: list[Device]  # one for each worker that the machine can run
    profile: Profile | None = None
    head_s: float = 0.0  # the one-way latency between the head and this machine
    links: dict[str, MeasuredLink] = field(default_factory=dict)  # to each host, including its own

    @property
    def machine(self) -> Machine:
        """Returns the measurements in the form that the planner uses."""
        assert self.profile
        return Machine(host=self.node.host, profile=self.profile, head_s=self.head_s, links=self.links)


def _name_for_agents(name: str, checkpoint: Checkpoint) -> str:
    """Returns a local model's full path. A hub id stays as it is, and each machine downloads it."""
    return str(checkpoint.path) if Path(name).expanduser().exists() else name


class Roster:
    """Holds the machines of a Ray cluster that xgpt has reserved, and adds those that join later."""

    def __init__(
        self,
        settings: Settings,
        checkpoint: Checkpoint,
        draft: Checkpoint | None,
        workers: int,
        degrees: set[int],
        *,
        weights: bool,
    ) -> None:
        """Reserves and checks every free machine, and raises an error if one of them cannot be used.

        Without GPUs, each machine's CPU is split so that there are at least `workers` workers in all, and so that a
        tensor-parallel group of each of the `degrees` fits on one machine.
        """
        assert settings.ray
        self.host = connect(settings.ray)  # the head's own address
        self.public_key, self.secret_key = new_pair()
        self._heartbeat_timeout_s = max(2.0, settings.hang / 2)
        self._spec = checkpoint.spec
        self._degrees = degrees
        # By Ray's node id: the earliest time of the next attempt to add the node, and the wait that led to that time.
        self._retries: dict[str, tuple[float, float]] = {}

        all_offers = offers(_RELEASE_TIMEOUT_S)
        any_gpus = any(offer.gpus for offer in all_offers)
        self._on_gpus = settings.devices == "cuda" or (settings.devices == "auto" and any_gpus)
        suitable = self._suitable(all_offers)
        if not suitable:
            raise InvalidRequest(f"Ray at {settings.ray} has no free {'GPU' if self._on_gpus else 'CPU'}")
        self._cpu_workers_per_machine = max(math.ceil(workers / len(suitable)), *degrees)

        self._build = identity.build()
        agent_settings = {
            "devices": "cuda" if self._on_gpus else "cpu",
            "dtype": settings.dtype,
            "quantization": settings.quantization,
            "model": _name_for_agents(settings.model, checkpoint),
            "revision": settings.revision,
            "max_model_len": settings.max_model_len,
            "draft": _name_for_agents(settings.draft, draft) if settings.draft and draft else None,
        }
        self._look_arguments = {
            "settings": agent_settings,
            "weights": weights,
            "fingerprints": [identity.fingerprint(own, weights=weights) for own in (checkpoint, draft) if own],
        }
        with ThreadPoolExecutor(len(suitable)) as threads:
            self._members = list(threads.map(self._start_member, suitable))
        for member in self._members:
            self._check_compatible(member)

    def _suitable(self, all_offers: list[NodeOffer]) -> list[NodeOffer]:
        """Returns the offers with GPUs if GPUs are used, and otherwise all offers without their GPUs."""
        if self._on_gpus:
            return [offer for offer in all_offers if offer.gpus]
        return [offer._replace(gpus=0) for offer in all_offers]

    def live(self) -> list[Member]:
        """Returns the members that are not lost, in the order in which workers are placed on them.

        Those with the most GPUs or threads come first. Among equals the head's own machine leads, then the rest
        follow by address.
        """

        def rank(member: Member) -> tuple[int, bool, str]:
            size = len(member.findings.gpus) or member.findings.device.threads
            is_remote = member.node.host != self.host
            return -size, is_remote, member.node.host

        return sorted((member for member in self._members if not member.node.lost), key=rank)

    def _start_member(self, offer: NodeOffer) -> Member:
        """Reserves a machine and has its agent inspect it. On an error, the machine is released again."""
        node = Node(offer, self._heartbeat_timeout_s)
        try:
            node.handshake(self._build)
            findings = Findings.parse(node.call("look", math.inf, processors=offer.processors, **self._look_arguments))
        except Exception:
            node.lose("it is unfit")
            raise
        workers = len(findings.gpus) or self._cpu_workers_per_machine
        devices = share_out(findings.device, findings.gpus, workers)
        return Member(node, findings, [device.model_copy(update={"host": node.host}) for device in devices])

    def _check_compatible(self, member: Member) -> None:
        """Raises `InvalidRequest` if the member's KV layout or dtype differs from that of the first member."""
        first = self._members[0]
        hosts = f"the machines {first.node.host} and {member.node.host}"
        if member.findings.is_torch != first.findings.is_torch:
            raise InvalidRequest(f"of {hosts}, only one has the native kernels; install xgpt with a C compiler on both")
        if member.findings.dtype != first.findings.dtype:
            raise InvalidRequest(f"{hosts} would use {first.findings.dtype} and {member.findings.dtype}; give --dtype")
        if member.findings.quantization != first.findings.quantization:
            raise InvalidRequest(f"of {hosts}, only one would expand the quantized weights; give --dtype")

    def measure(self, new_members: Sequence[Member], *, fresh: bool = False) -> None:
        """Profiles these members in parallel, and times all links to and from them.

        Each machine caches its own profile, unless `fresh` is set. Links are never cached.
        """
        log.info("profiling %s, and the links", ", ".join(member.node.host for member in new_members))
        with ThreadPoolExecutor(len(new_members)) as threads:
            list(threads.map(lambda member: self._profile(member, fresh=fresh), new_members))
        self._time_links(new_members)

    def _profile(self, member: Member, *, fresh: bool) -> None:
        workers = len(member.devices)
        max_degree = min(MAX_TP_DEGREE, self._spec.max_degree)
        divisors = [degree for degree in range(1, max_degree + 1) if workers % degree == 0]
        degrees = [degree for degree in {*divisors, *self._degrees} if degree <= workers]
        member.profile = Profile.parse(member.node.call("profile", workers=workers, degrees=degrees, fresh=fresh))

    def _time_links(self, new_members: Sequence[Member]) -> None:
        """Times every link that has a new member at either end, one link after another."""
        all_members = list(dict.fromkeys([*self.live(), *new_members]))
        for target in all_members:
            is_new = target in new_members
            if is_new:
                address = target.node.call("echo", caller=self.public_key)
                target.head_s = time_link(address, self.secret_key).latency_s
            for source in all_members if is_new else new_members:
                address = target.node.call("echo", caller=source.findings.key)
                source.links[target.node.host] = MeasuredLink.parse(source.node.call("time_link", address=address))

    def recruit(self) -> None:
        """Adds the machines that have joined or returned. One that fails is retried with exponential back-off."""
        member_hosts = {member.node.host for member in self.live()}
        try:
            all_offers = offers()
        except Unavailable:
            return
        for offer in self._suitable(all_offers):
            retry_at_s, wait_s = self._retries.get(offer.id, (0.0, 1.0))
            if offer.host in member_hosts or time.monotonic() < retry_at_s:
                continue
            self._try_to_add(offer)
            # The back-off grows even after a success, so it also slows a machine that is lost again and again.
            # It starts over once the machine has needed no attempt for a long time.
            was_stable = time.monotonic() > retry_at_s + _MAX_RETRY_WAIT_S
            wait_s = 2.0 if was_stable else min(2 * wait_s, _MAX_RETRY_WAIT_S)
            self._retries[offer.id] = (time.monotonic() + wait_s, wait_s)

    def _try_to_add(self, offer: NodeOffer) -> None:
        """Checks, measures and adds a machine. If that fails, it logs a warning and releases the machine."""
        member = None
        try:
            member = self._start_member(offer)
            self._check_compatible(member)
            self.measure([member])
            self._members = [*self.live(), member]
        except Error as error:
            reason = member.node.lost if member and member.node.lost else error
            log.warning("going on without %s: %s", offer.host, reason)
            if member:
                member.node.lose("it is unfit")
