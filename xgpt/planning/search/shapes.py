"""Lists the ways to arrange workers into replicas, pipelines and tensor-parallel groups that the pins allow.

A *degree* is a tensor-parallel degree: the number of workers that share a stage. Under WAA a replica has two *sides*,
a pipeline that encodes and a pipeline that decodes. Under every other policy, the decoder side does both.
"""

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

MAX_TP_DEGREE = 8  # the highest degree that is searched, unless a higher one is pinned
# A replica of whole machines gains nothing by growing once its memory is this many times the model's weights.
AMPLE_MEMORY_FACTOR = 4


class Shape(NamedTuple):
    """Describes a layout whose layers have not been placed yet."""

    replicas: int
    encoder: tuple[int, ...]  # the degree of each stage that only encodes; empty except under WAA
    decoder: tuple[int, ...]  # the degree of each other stage

    @property
    def degrees(self) -> tuple[int, ...]:
        """The degree of every stage of a replica, the encoder's first."""
        return self.encoder + self.decoder

    def layout(self, encoder_layers: tuple[int, ...], layers: tuple[int, ...]) -> Layout:
        """Returns the layout with these numbers of layers on the encoder's stages and on the decoder's."""
        return Layout(
            replicas=self.replicas,
            encoder_stages=_stages(encoder_layers, self.encoder),
            stages=_stages(layers, self.decoder),
        )

    def layout_by_memory(self, memory: Memory) -> Layout:
        """Returns the layout in which each stage holds layers in proportion to its memory."""
        spec = memory.spec
        layer_costs = [1 / room for room in memory.stage_memory_shares(self.replicas, self.degrees)]
        encoder_stages = len(self.encoder)
        encoder_layers = share_layers(spec.encoder_layers or spec.layers, layer_costs[:encoder_stages])
        return self.layout(encoder_layers, share_layers(spec.layers, layer_costs[encoder_stages:]))


def _stages(layers: tuple[int, ...], degrees: tuple[int, ...]) -> tuple[Stage, ...]:
    return tuple(Stage(layers=count, tp=degree) for count, degree in zip(layers, degrees, strict=True))


def share_layers(layers: int, layer_costs: Sequence[float], last_stage_extra: float = 0) -> tuple[int, ...]:
    """Returns the number of layers for each stage that minimizes the largest total cost of a stage.

    `layer_costs` is the cost of one layer on each stage, and `last_stage_extra` a fixed cost that the last stage has
    besides. Every stage gets at least one layer.
    """
    if not layer_costs:
        return ()
    counts = [1] * len(layer_costs)
    # The heap holds the cost that each stage would have with one more layer.
    next_costs = [2 * cost for cost in layer_costs]
    next_costs[-1] += last_stage_extra
    heap = [(cost, stage) for stage, cost in enumerate(next_costs)]
    heapq.heapify(heap)
    for _ in range(layers - len(layer_costs)):
        cost, stage = heap[0]
        counts[stage] += 1
        heapq.heapreplace(heap, (cost + layer_costs[stage], stage))
    return tuple(counts)


def pinned_controls(pins: Pins) -> list[str]:
    """Returns the names of the pinned control variables that only some policies have."""
    return sorted({name for names in CONTROLS.values() for name in names if getattr(pins, name)})


def policies(spec: ModelSpec, pins: Pins) -> list[PolicyName]:
    """Returns the policies to search: the pinned one, or all that suit the model and have every pinned variable."""
    if pins.policy:
        return [pins.policy]
    pinned = pinned_controls(pins)
    suitable = [policy for policy, names in CONTROLS.items() if applies(policy, spec) and set(pinned) <= set(names)]
    if not suitable:
        flags = " and ".join("--" + name.replace("_", "-") for name in pinned)
        raise InvalidRequest(f"no policy for this model has {flags}")
    return suitable


def shapes(memory: Memory, workers: int, pins: Pins) -> Iterator[Shape]:
    """Yields the shapes to search for exactly this many workers, in order of their number of replicas."""
    searched = policies(memory.spec, pins)
    for replicas in _replica_counts(memory, workers, pins):
        replica_workers = workers // replicas
        for degree, sides in product(_degrees(memory, replica_workers, pins), _sides(replica_workers, searched)):
            # All-reduces between machines are slow, so a group spans machines only if its degree is pinned.
            if not pins.degree and _may_span_machines(memory, replicas, sides, degree):
                continue
            for encoder_groups, decoder_groups in _group_counts(sides, degree, pins):
                encoder = _stage_degrees(sides.encoding, encoder_groups, degree)
                decoder = _stage_degrees(sides.decoding, decoder_groups, degree)
                shape = Shape(replicas, encoder, decoder)
                if _is_allowed(shape, memory, pins):
                    yield shape


class _Sides(NamedTuple):
    """Holds the number of a replica's workers that only encode, and the number of its other workers."""

    encoding: int
    decoding: int


def _sides(replica_workers: int, searched: list[PolicyName]) -> list[_Sides]:
    """Returns the divisions of a replica's workers that some searched policy can use."""
    sides = []
    if not all(map(is_waa, searched)):
        sides.append(_Sides(0, replica_workers))
    if any(map(is_waa, searched)):
        sides += [_Sides(encoding, replica_workers - encoding) for encoding in range(1, replica_workers)]
    return sides


def _replica_counts(memory: Memory, workers: int, pins: Pins) -> list[int]:
    """Returns the numbers of replicas to search. On a cluster, needlessly large replicas are left out."""
    counts = [count for count in range(1, workers + 1) if workers % count == 0 and pins.replicas in (None, count)]
    if not memory.machine_workers or pins.stages or pins.tp:
        return counts
    ample_workers = AMPLE_MEMORY_FACTOR * memory.weight_bytes(whole(memory.spec)) / memory.available_bytes
    sizes = [workers // count for count in counts]
    ample_sizes = [size for size in sizes if size >= ample_workers and size % memory.machine_workers == 0]
    max_size = min(ample_sizes, default=workers)
    return [count for count in counts if workers // count <= max_size]


def _degrees(memory: Memory, replica_workers: int, pins: Pins) -> list[int]:
    """Returns the degrees to search. Each takes time to profile, so only powers of two and divisors are tried."""
    if pins.degree:
        return [pins.degree]
    maximum = min(replica_workers, memory.spec.max_degree, MAX_TP_DEGREE)
    degrees = [degree for degree in range(1, maximum + 1) if degree.bit_count() == 1 or replica_workers % degree == 0]
    if memory.machine_workers:
        # A device sheet's timings are for heads that are shared out evenly, as GPU engines have them.
        return [degree for degree in degrees if memory.spec.heads % degree == 0]
    return degrees


def _may_span_machines(memory: Memory, replicas: int, sides: _Sides, degree: int) -> bool:
    """Returns whether a group could lie on two machines, given that workers fill the machines in order."""
    replica_workers = sum(sides)
    if not memory.machine_workers or replicas * replica_workers <= memory.machine_workers:
        return False
    # No group crosses a boundary if every machine, side and replica starts at a multiple of the degree.
    offsets = [memory.machine_workers, sides.encoding]
    if replicas > 1:
        offsets.append(replica_workers)
    return any(offset % degree for offset in offsets)


def _group_counts(sides: _Sides, degree: int, pins: Pins) -> list[tuple[int, int]]:
    """Returns the numbers of tensor-parallel groups to try, as pairs for the encoder and the decoder.

    Only some of the workers need be in groups, which the paper calls partial tensor parallelism. Unless the degree is
    pinned, a side gets no group, one group, half as many as fit, or as many as fit.
    """
    if degree == 1:
        return [(0, 0)]
    max_encoder = sides.encoding // degree
    max_decoder = sides.decoding // degree
    if not pins.degree:
        choices = (sorted({0, min(1, maximum), maximum // 2, maximum}) for maximum in (max_encoder, max_decoder))
        return [(encoder, decoder) for encoder, decoder in product(*choices) if encoder or decoder]
    total = (pins.parallel_devices or sum(sides)) // degree
    if not total:
        return []
    return [(encoder, total - encoder) for encoder in range(max_encoder + 1) if 0 <= total - encoder <= max_decoder]


def _stage_degrees(workers: int, groups: int, degree: int) -> tuple[int, ...]:
    """Returns one side's degrees: the groups come first, and each remaining worker is a stage of its own."""
    return (degree,) * groups + (1,) * (workers - degree * groups)


def _is_allowed(shape: Shape, memory: Memory, pins: Pins) -> bool:
    """Returns whether every stage can have a layer, and both `--stages` and the machines permit the shape."""
    spec = memory.spec
    if len(shape.decoder) > spec.layers or len(shape.encoder) > (spec.encoder_layers or spec.layers):
        return False
    return pins.stages in (None, len(shape.degrees)) and memory.allows(shape.replicas, shape.degrees)
