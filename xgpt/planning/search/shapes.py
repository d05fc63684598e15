"""The ways to arrange workers into replicas, sides and tensor-parallel groups that the pins allow."""

import heapq
from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

from xgpt.core.errors import InvalidRequest
from xgpt.core.layout import Layout, Stage
from xgpt.core.memory import Memory
from xgpt.core.model import ModelSpec
from xgpt.core.schedule import CONTROLS, PolicyName, applies, is_waa
from xgpt.core.settings import Pins
from xgpt.core.tensors import whole

MOST_DEGREE = 8  # unless a higher one is pinned
ROOMY = 4  # a replica of whole machines with this many times the weights' memory gains nothing by growing


class Shape(NamedTuple):
    """A layout before its layers are placed: the degree of each stage."""

    replicas: int
    encoder: tuple[int, ...]
    decoder: tuple[int, ...]

    def layout(self, encoder_layers: tuple[int, ...], layers: tuple[int, ...]) -> Layout:
        encoder, decoder = (
            tuple(Stage(layers=count, tp=degree) for count, degree in zip(*side, strict=True))
            for side in ((encoder_layers, self.encoder), (layers, self.decoder))
        )
        return Layout(replicas=self.replicas, encoder_stages=encoder, stages=decoder)

    def roomy_layout(self, memory: Memory) -> Layout:
        """Every worker holds weights in proportion to its memory."""
        costs = [1 / room for room in memory.stage_rooms(self.replicas, self.encoder + self.decoder)]
        spec, split = memory.spec, len(self.encoder)
        encoder_layers = share_layers(spec.encoder_layers or spec.layers, costs[:split])
        return self.layout(encoder_layers, share_layers(spec.layers, costs[split:]))


def share_layers(layers: int, costs: Sequence[float], last_extra: float = 0) -> tuple[int, ...]:
    """From a layer's cost on each stage, the counts that make the largest sum least. Each stage gets one at least."""
    counts = [1] * len(costs)
    heap = [(2 * cost + last_extra * (stage == len(costs) - 1), stage) for stage, cost in enumerate(costs)]
    heapq.heapify(heap)
    for _ in range(layers - len(costs) if costs else 0):
        total, stage = heap[0]
        counts[stage] += 1
        heapq.heapreplace(heap, (total + costs[stage], stage))
    return tuple(counts)


def pinned_controls(pins: Pins) -> list[str]:
    """Those that only some policies have."""
    return sorted({name for names in CONTROLS.values() for name in names if getattr(pins, name)})


def policies(spec: ModelSpec, pins: Pins) -> list[PolicyName]:
    """Pinning a variable leaves the policies that have it."""
    if pins.policy:
        return [pins.policy]
    wanted = pinned_controls(pins)
    if not (found := [p for p, names in CONTROLS.items() if applies(p, spec) and set(wanted) <= set(names)]):
        flags = " and ".join("--" + name.replace("_", "-") for name in wanted)
        raise InvalidRequest(f"no policy for this model has {flags}")
    return found


def shapes(memory: Memory, workers: int, pins: Pins) -> Iterator[Shape]:
    spec, machine = memory.spec, memory.machine_workers or workers
    two_sided = {is_waa(policy) for policy in policies(spec, pins)}
    for replicas in _replicas(memory, workers, pins):
        each = workers // replicas
        for degree, encoding in product(_degrees(memory, each, pins), range(each)):
            # Sums between machines are slow, so a group spans them only if it is pinned.
            straddles = workers > machine and (
                machine % degree or encoding % degree or (replicas > 1 and each % degree)
            )
            if (encoding > 0) not in two_sided or (straddles and not pins.degree):
                continue
            for groups in _groups((encoding, each - encoding), degree, pins):
                encoder, decoder = (
                    (degree,) * count + (1,) * (side - degree * count)
                    for side, count in zip((encoding, each - encoding), groups, strict=True)
                )
                fits = len(decoder) <= spec.layers and len(encoder) <= (spec.encoder_layers or spec.layers)
                if (
                    fits
                    and pins.stages in (None, len(encoder + decoder))
                    and memory.allows(replicas, encoder + decoder)
                ):
                    yield Shape(replicas, encoder, decoder)


def _replicas(memory: Memory, workers: int, pins: Pins) -> list[int]:
    counts = [count for count in range(1, workers + 1) if workers % count == 0 and pins.replicas in (None, count)]
    if memory.machine_workers and not (pins.stages or pins.tp):
        needed = ROOMY * memory.weight_bytes(whole(memory.spec)) / memory.available_bytes
        sizes = (workers // count for count in counts)
        largest = min(
            (size for size in sizes if size >= needed and size % memory.machine_workers == 0), default=workers
        )
        return [count for count in counts if workers // count <= largest]
    return counts


def _degrees(memory: Memory, workers: int, pins: Pins) -> list[int]:
    """Each costs profiling time: the powers of two, and those that divide the workers."""
    if pins.degree:
        return [pins.degree]
    most = min(workers, memory.spec.most_degree, MOST_DEGREE)
    degrees = [degree for degree in range(1, most + 1) if degree.bit_count() == 1 or workers % degree == 0]
    # A sheet's timings are of even shards, as engines for GPUs have them.
    return [degree for degree in degrees if not (memory.machine_workers and memory.spec.heads % degree)]


def _groups(sides: tuple[int, int], degree: int, pins: Pins) -> list[tuple[int, int]]:
    """How many tensor-parallel groups the encoder and the decoder may have."""
    most = [side // degree for side in sides]
    if degree == 1:
        return [(0, 0)]
    if not pins.degree:
        counts = (sorted({0, min(1, count), count // 2, count}) for count in most)
        return [(encoder, decoder) for encoder, decoder in product(*counts) if encoder or decoder]
    total = (pins.parallel_devices or sum(sides)) // degree
    return [(encoder, total - encoder) for encoder in range(most[0] + 1) if total and 0 <= total - encoder <= most[1]]
