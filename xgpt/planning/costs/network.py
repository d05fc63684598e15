"""The profile of several machines and their links, and what the parts of a step cost on them."""

from collections.abc import Mapping, Sequence
from typing import Literal

from pydantic import Field

from xgpt.batching.load import StepLoad
from xgpt.core.record import Record
from xgpt.core.topology import MeasuredLink, SpreadMemory
from xgpt.planning.costs.model import Costs, Placement, ProfiledCosts
from xgpt.planning.costs.profile import MeasuredSeconds, Profile


class Machine(Record):
    host: str
    profile: Profile
    head_s: MeasuredSeconds  # a small message's way between it and the head
    links: dict[str, MeasuredLink]  # to each host, and to itself


class NetworkProfile(Record):
    format: Literal[1] = 1
    machines: list[Machine] = Field(min_length=1)


class NetworkCosts:
    """Of one degree. Where replicas lie on different machines, the slowest stands for all."""

    def __init__(
        self, machines: Sequence[Machine], own: Mapping[int, Costs], token_bytes: int, placement: Placement
    ) -> None:
        """`own` is by machine, for those that can hold such a group."""
        self._given, self._token_bytes, self._placed = (machines, own, token_bytes), token_bytes, {placement: self}
        homes = {home for _, home in placement.hops} & own.keys() or own.keys()
        self._own = [own[home] for home in homes]
        self._hops, self._handovers, self._inner = (
            [machines[source].links[machines[target].host] for source, target in pairs]
            for pairs in (placement.hops, placement.handovers, [(home, home) for home in homes])
        )
        self._turn_s = max(
            (machines[first].head_s + machines[last].head_s for first, last in placement.ends), default=0.0
        )

    def at(self, placement: Placement) -> "NetworkCosts":
        if placement not in self._placed:
            self._placed[placement] = NetworkCosts(*self._given, placement)
        return self._placed[placement]

    def _send_s(self, links: list[MeasuredLink], tokens: float) -> float:
        return max((link.send_s(tokens * self._token_bytes) for link in links), default=0.0)

    def layer_s(self, load: StepLoad) -> float:
        return max(costs.layer_s(load) for costs in self._own)

    def output_s(self, rows: float) -> float:
        return max(costs.output_s(rows) for costs in self._own)

    def turn_s(self, requests: float) -> float:
        return max(costs.turn_s(requests) for costs in self._own) + self._turn_s

    def transfer_s(self, tokens: float) -> float:
        return max(costs.transfer_s(1) for costs in self._own) + self._send_s(self._hops, tokens)

    def handover_s(self, tokens: float) -> float:
        return max(costs.handover_s(tokens) for costs in self._own)

    def kv_transfer_s(self, tokens: float) -> tuple[float, float]:
        """A machine's link to itself shows what copying and encrypting cost its cores."""
        return self._send_s(self._inner, tokens), self._send_s(self._handovers, tokens)


def network_costs(machines: Sequence[Machine], memory: SpreadMemory) -> dict[int, dict[int, Costs]]:
    """For every number of workers up to the seats."""
    by_degree: dict[int, dict[int, Costs]] = {}
    for home, machine in enumerate(machines):
        seats, splits = memory.homes.count(home), machine.profile.splits
        for degree, times in splits[min(splits, key=lambda workers: abs(workers - seats))].items():
            by_degree.setdefault(degree, {})[home] = ProfiledCosts(times)
    costs: dict[int, Costs] = {
        degree: NetworkCosts(machines, own, memory.activation_bytes, Placement()) for degree, own in by_degree.items()
    }
    return dict.fromkeys(range(1, len(memory.homes) + 1), costs)
