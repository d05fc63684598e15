"""How long a step keeps each stage of a layout busy."""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise

from xgpt.batching.load import StepLoad
from xgpt.core.layout import Layout, encoder_shares, ranges
from xgpt.core.memory import Memory
from xgpt.core.model import DTYPE_BYTES
from xgpt.core.topology import SpreadMemory
from xgpt.planning.costs.model import Costs, Placement

BURST_S = 0.06
BURST_STEPS = 8


def _seated(memory: SpreadMemory, layout: Layout) -> list[Placement]:
    split, degrees = len(layout.encoder_stages), [stage.tp for stage in layout.all_stages]
    homes = [[memory.homes[own[0]] for own in stage] for stage in memory.stage_devices(layout.replicas, degrees)]

    def pairs(sources: Sequence[int], targets: Sequence[int]) -> frozenset[tuple[int, int]]:
        return frozenset(pair for a in sources for b in targets for pair in zip(homes[a], homes[b], strict=True))

    encoder, decoder, found = range(split), range(split, len(degrees)), []
    for stage in range(len(degrees)):
        side = encoder if stage < split else decoder
        handovers = pairs([stage], decoder) if stage < split else pairs(encoder, [stage])
        hops = pairs([max(0, stage - 1)], [stage])
        found.append(Placement(hops=hops, ends=pairs(side[:1], side[-1:]), handovers=handovers))
    return found


def placed_costs(memory: Memory, layout: Layout, costs: Mapping[int, Costs]) -> list[Costs]:
    """For each stage. `costs` is by tensor-parallel degree."""
    found = _seated(memory, layout) if isinstance(memory, SpreadMemory) else placements(layout, memory.machine_workers)
    return [costs[stage.tp].at(placement) for stage, placement in zip(layout.all_stages, found, strict=True)]


def placements(layout: Layout, machine_workers: int | None) -> list[Placement]:
    """For each stage. Workers fill the machines in order, and the replica that lies worst stands for all."""
    stages, each = layout.all_stages, layout.workers // layout.replicas
    if not machine_workers or layout.workers <= machine_workers:
        return [Placement()] * len(stages)
    offsets = {replica * each % machine_workers for replica in range(layout.replicas)}

    def machines(first: int, last: int) -> int:
        return max((at + last) // machine_workers - (at + first) // machine_workers + 1 for at in offsets)

    held, spread = ranges(stage.tp for stage in stages), machines(0, each - 1) > 1
    return [
        Placement(machines(own[0], own[-1]), machines(before[0], own[-1]) > 1, spread)
        for before, own in pairwise([held[0], *held])
    ]


class _Pipeline:
    """Most stages are alike, so a step is priced once for each kind."""

    def __init__(self, layers: Sequence[int], costs: Sequence[Costs]) -> None:
        stages = list(zip(layers, costs, strict=True))
        self.first, self.last = stages[0], costs[-1]
        self.kinds = list(dict.fromkeys(stages))
        self.places = [self.kinds.index(stage) for stage in stages]
        self._costs = list(dict.fromkeys(costs))

    def times(self, load: StepLoad) -> list[float]:
        layers, first = self.first
        if len(self.places) == 1:
            return [layers * first.layer_s(load) + first.turn_s(load.requests)]
        tokens = load.tokens
        prices = {costs: (costs.layer_s(load), costs.transfer_s(tokens)) for costs in self._costs}
        kinds = [count * prices[costs][0] + prices[costs][1] for count, costs in self.kinds]
        times = [kinds[place] for place in self.places]
        times[0] = layers * prices[first][0] + first.turn_s(load.requests)
        return times


class Timing:
    """The head's time and that of activations on their way count as a stage's busy time."""

    def __init__(self, memory: Memory, layout: Layout, costs: Mapping[int, Costs], ttft_s: float = math.inf) -> None:
        """A tight `ttft_s` forbids bursts, since arrivals wait for them."""
        is_alone = layout.workers == layout.replicas and not memory.has_gpus
        self._bursts = is_alone and ttft_s >= 40 * BURST_S
        spec, self.layout, split = memory.spec, layout, len(layout.encoder_stages)
        self.has_encoder = spec.encoder_layers > 0
        own = placed_costs(memory, layout, costs)
        self._decoding = self._encoding = _Pipeline([stage.layers for stage in layout.stages], own[split:])
        if split:
            self._encoding = _Pipeline([stage.layers for stage in layout.encoder_stages], own[:split])
        elif self.has_encoder:
            self._encoding = _Pipeline(encoder_shares(spec, layout.stages), own)
        self._sends_kv = split > 0 and not self.has_encoder
        # One layer's KV of a token, in activations of a token.
        self._kv_size = 2 * spec.kv_heads * spec.head_size * DTYPE_BYTES[memory.dtype] / memory.activation_bytes

    def step(self, load: StepLoad) -> list[float]:
        """For the stages that the step passes: under WAA, the encoder's if it holds prompts."""
        pipeline = self._encoding if load.prompt_tokens else self._decoding
        times = pipeline.times(load)
        if self._sends_kv and load.prompt_tokens:
            times = [own + side for own, side in zip(times, self._kv_side(pipeline, load.prompt_tokens), strict=True)]
        if load.outputs:
            times[-1] += pipeline.last.output_s(load.outputs)
        if self._bursts and not load.prompt_tokens:
            turn_s = pipeline.last.turn_s(load.requests)
            times[0] -= turn_s - turn_s / min(BURST_STEPS, max(1, BURST_S / times[0]))
        return times

    def burst(self, load: StepLoad) -> int:
        """How many such steps a worker that holds the whole model should take for one turn through the head."""
        if not self._bursts or load.prompt_tokens:
            return 1
        return min(BURST_STEPS, math.ceil(BURST_S / self.step(load)[0]))

    def _kv_side(self, pipeline: _Pipeline, tokens: float) -> list[float]:
        kinds = [
            (layers * costs.handover_s(tokens) + costs.kv_transfer_s(tokens * layers * self._kv_size)[0]) / 2
            for layers, costs in pipeline.kinds
        ]
        return [kinds[place] for place in pipeline.places]

    def handover(self, tokens: float) -> list[float]:
        """For each decoding stage."""
        pipeline = self._decoding
        if self.has_encoder:
            kinds = [layers * costs.handover_s(tokens) + costs.transfer_s(tokens) for layers, costs in pipeline.kinds]
            return [kinds[place] for place in pipeline.places]
        return self._kv_side(pipeline, tokens) if self._sends_kv else [0.0] * len(pipeline.places)

    def link_s(self, tokens: float) -> float:
        """How long a hand-over's KV occupies the links, while the stages go on computing."""
        kinds = self._encoding.kinds + self._decoding.kinds if self._sends_kv else []
        return max((costs.kv_transfer_s(tokens * layers * self._kv_size)[1] for layers, costs in kinds), default=0.0)
