"""The stored profile of several machines and their links, and the costs of a step on them."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Literal

from pydantic import Field

from xgpt.batching.load import StepLoad
from xgpt.core.device import MeasuredLink
from xgpt.core.record import Record
from xgpt.planning.costs.model import Costs, Placement, ProfiledCosts
from xgpt.planning.costs.profile import MeasuredSeconds, Profile
from xgpt.planning.costs.topology import SpreadMemory


class Machine(Record):
    """Holds the measurements of one machine and of its links."""

    host: str
    profile: Profile
    head_s: MeasuredSeconds  # the one-way latency of a small message between this machine and the head
    links: dict[str, MeasuredLink]  # from this machine to each host, including itself


class NetworkProfile(Record):
    """Holds the measurements of all machines, as `xgpt profile --ray` stores them."""

    format: Literal[1] = 1
    machines: list[Machine] = Field(min_length=1)


class NetworkCosts:
    """Implements `Costs` for machines that were profiled one by one.

    If the replicas have a stage on different machines, the slowest machine and link stand for all.
    """

    def __init__(
        self, machines: Sequence[Machine], by_machine: Mapping[int, Costs], token_bytes: int, placement: Placement
    ) -> None:
        """Takes the costs of each machine that can hold a group of this degree, keyed by its index in `machines`.

        `token_bytes` is the size of one token's activations.
        """
        self._machines = machines
        self._by_machine = by_machine
        self._token_bytes = token_bytes
        self._by_placement = {placement: self}

        # The machines that run the stage. If the placement names none that has costs, any of them might.
        hosts = {target for _, target in placement.hops if target in by_machine} or set(by_machine)
        self._host_costs = [by_machine[host] for host in hosts]
        self._activation_links = self._links(placement.hops)
        self._kv_links = self._links(placement.handovers)
        self._loopback_links = self._links((host, host) for host in hosts)
        self._head_round_trip_s = max(
            (machines[first].head_s + machines[last].head_s for first, last in placement.ends), default=0.0
        )

    def at(self, placement: Placement) -> "NetworkCosts":
        if placement not in self._by_placement:
            self._by_placement[placement] = NetworkCosts(self._machines, self._by_machine, self._token_bytes, placement)
        return self._by_placement[placement]

    def layer_s(self, load: StepLoad) -> float:
        return max(costs.layer_s(load) for costs in self._host_costs)

    def output_s(self, rows: float) -> float:
        return max(costs.output_s(rows) for costs in self._host_costs)

    def turn_s(self, requests: float) -> float:
        return max(costs.turn_s(requests) for costs in self._host_costs) + self._head_round_trip_s

    def transfer_s(self, tokens: float) -> float:
        overhead_s = max(costs.transfer_s(1) for costs in self._host_costs)
        return overhead_s + self._send_s(self._activation_links, tokens)

    def handover_s(self, tokens: float) -> float:
        return max(costs.handover_s(tokens) for costs in self._host_costs)

    def draft_s(self, load: StepLoad) -> float:
        return max(costs.draft_s(load) for costs in self._host_costs)

    def kv_transfer_s(self, tokens: float) -> tuple[float, float]:
        """Takes the workers' time from a machine's link to itself, which shows what copying and encrypting cost."""
        return self._send_s(self._loopback_links, tokens), self._send_s(self._kv_links, tokens)

    def _links(self, pairs: Iterable[tuple[int, int]]) -> list[MeasuredLink]:
        machines = self._machines
        return [machines[source].links[machines[target].host] for source, target in pairs]

    def _send_s(self, links: list[MeasuredLink], tokens: float) -> float:
        return max((link.send_s(tokens * self._token_bytes) for link in links), default=0.0)


def network_costs(machines: Sequence[Machine], memory: SpreadMemory) -> dict[int, dict[int, Costs]]:
    """Returns the costs by the number of workers, up to all that the machines hold, and then by tensor-parallel degree.

    Every number of workers has the same costs: each machine is priced by the split in its profile that is nearest to
    the number of workers that it holds.
    """
    by_degree: dict[int, dict[int, Costs]] = {}  # and then by machine
    for index, machine in enumerate(machines):
        machine_workers = memory.homes.count(index)
        splits = machine.profile.splits
        nearest = min(splits, key=lambda workers: abs(workers - machine_workers))
        for degree, times in splits[nearest].items():
            by_degree.setdefault(degree, {})[index] = ProfiledCosts(times)
    costs: dict[int, Costs] = {
        degree: NetworkCosts(machines, by_machine, memory.activation_bytes, Placement())
        for degree, by_machine in by_degree.items()
    }
    return dict.fromkeys(range(1, len(memory.homes) + 1), costs)
