"""The machines that take part: each is checked and profiled, and its links are timed."""

import logging
import math
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from xgpt.checkpoints.checkpoint import Checkpoint
from xgpt.core.device import Device
from xgpt.core.errors import Error, InvalidRequest, Unavailable
from xgpt.core.settings import Settings
from xgpt.core.topology import MeasuredLink
from xgpt.planning.costs.network import Machine
from xgpt.planning.costs.profile import Profile
from xgpt.planning.search.shapes import MOST_DEGREE
from xgpt.serving.executor.workers import share_out
from xgpt.serving.ray import identity
from xgpt.serving.ray.agent import Findings
from xgpt.serving.ray.node import Node, Offer, connect, offers
from xgpt.transport.echo import time_link
from xgpt.transport.keys import new_pair

log = logging.getLogger(__name__)

_FREEING_S = 5  # for Ray to free what an earlier run had reserved
_MOST_RETRY_S = 300


@dataclass(eq=False)
class Member:
    node: Node
    found: Findings
    devices: list[Device]  # one for each of its seats
    profile: Profile | None = None
    head_s: float = 0.0
    links: dict[str, MeasuredLink] = field(default_factory=dict)

    @property
    def machine(self) -> Machine:
        assert self.profile
        return Machine(host=self.node.host, profile=self.profile, head_s=self.head_s, links=self.links)


class Roster:
    def __init__(
        self, settings: Settings, checkpoint: Checkpoint, workers: int, degrees: set[int], *, weights: bool
    ) -> None:
        """CPUs are split to seat so many `workers`, and groups of these `degrees`. Raises if a machine is unfit."""
        assert settings.ray
        self.host, (self.public, self.secret) = connect(settings.ray), new_pair()
        self._patience_s, self._spec = max(2.0, settings.hang / 2), checkpoint.spec
        self._retries: dict[str, tuple[float, float]] = {}  # by Ray's id: when, and after how long a wait
        self._degrees = degrees
        found = offers(_FREEING_S)
        self._on_gpus = settings.devices == "cuda" or (settings.devices == "auto" and any(one.gpus for one in found))
        if not (found := self._suitable(found)):
            raise InvalidRequest(f"Ray at {settings.ray} has no free {'GPU' if self._on_gpus else 'CPU'}")
        self._each, self._build = max(math.ceil(workers / len(found)), *degrees), identity.build()
        own = {"devices": "cuda" if self._on_gpus else "cpu", "dtype": settings.dtype}
        own["model"] = str(checkpoint.path) if Path(settings.model).expanduser().exists() else settings.model
        self._look = {"settings": own, "weights": weights}
        self._look["fingerprint"] = identity.fingerprint(checkpoint, weights=weights)
        with ThreadPoolExecutor(len(found)) as threads:
            self._members = list(threads.map(self._greet, found))
        for member in self._members:
            self._check_alike(member)

    def _suitable(self, found: list[Offer]) -> list[Offer]:
        return [one for one in found if one.gpus] if self._on_gpus else [one._replace(gpus=0) for one in found]

    def live(self) -> list[Member]:
        """In the order of their seats: the largest first, and among equals the head's own."""

        def rank(member: Member) -> tuple[int, bool, str]:
            return (
                -(len(member.found.gpus) or member.found.device.threads),
                member.node.host != self.host,
                member.node.host,
            )

        return sorted((member for member in self._members if not member.node.lost), key=rank)

    def _greet(self, offer: Offer) -> Member:
        node = Node(offer, self._patience_s)
        try:
            node.greet(self._build)
            found = Findings.parse(node.ask("look", math.inf, processors=offer.processors, **self._look))
        except Error:
            node.lose("it is unfit")
            raise
        devices = share_out(found.device, found.gpus, len(found.gpus) or self._each)
        return Member(node, found, [device.model_copy(update={"host": node.host}) for device in devices])

    def _check_alike(self, member: Member) -> None:
        first, hosts = self._members[0].found, f"the machines {self._members[0].node.host} and {member.node.host}"
        if member.found.is_torch != first.is_torch:
            raise InvalidRequest(f"of {hosts}, only one has the native kernels; install xgpt with a C compiler on both")
        if member.found.dtype != first.dtype:
            raise InvalidRequest(f"{hosts} would use {first.dtype} and {member.found.dtype}; give --dtype")

    def measure(self, new: Sequence[Member], *, fresh: bool = False) -> None:
        """Each has its own cache of profiles. Links are timed every time, one after the other."""

        def profile(member: Member) -> None:
            seats = len(member.devices)
            usual = (n for n in range(1, min(MOST_DEGREE, self._spec.most_degree) + 1) if seats % n == 0)
            degrees = [degree for degree in {*usual, *self._degrees} if degree <= seats]
            member.profile = Profile.parse(member.node.ask("profile", workers=seats, degrees=degrees, fresh=fresh))

        log.info("profiling %s, and the links", ", ".join(member.node.host for member in new))
        with ThreadPoolExecutor(len(new)) as threads:
            list(threads.map(profile, new))
        everyone = list(dict.fromkeys([*self.live(), *new]))
        for target in everyone:
            if target in new:
                target.head_s = time_link(target.node.ask("echo", caller=self.public), self.secret).latency_s
            for source in everyone if target in new else new:
                address = target.node.ask("echo", caller=source.found.key)
                source.links[target.node.host] = MeasuredLink.parse(source.node.ask("time_link", address=address))

    def recruit(self) -> None:
        """Takes in the machines that have come or returned. One that fails is tried again, ever more rarely."""
        taken, found = {member.node.host for member in self.live()}, []
        with suppress(Unavailable):
            found = offers()
        for offer in self._suitable(found):
            due_s, wait_s = self._retries.get(offer.id, (0.0, 1.0))
            if offer.host in taken or time.monotonic() < due_s:
                continue
            member = None
            try:
                self._check_alike(member := self._greet(offer))
                self.measure([member])
                self._members = [*self.live(), member]
            except Error as error:
                log.warning("going on without %s: %s", offer.host, (member and member.node.lost) or error)
                if member:
                    member.node.lose("it is unfit")
            is_settled = time.monotonic() > due_s + _MOST_RETRY_S
            wait_s = 2.0 if is_settled else min(2 * wait_s, _MOST_RETRY_S)
            self._retries[offer.id] = time.monotonic() + wait_s, wait_s
