"""Prices a step on a layout: how long it keeps each stage busy."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import pairwise

from xgpt.batching import multistep
from xgpt.batching.load import DraftLoad, StepLoad
from xgpt.core.layout import Layout, encoder_shares, ranges
from xgpt.core.memory import Memory
from xgpt.planning.costs.model import Costs, Placement
from xgpt.planning.costs.roofline import SheetCosts
from xgpt.planning.costs.topology import SpreadMemory


def placed_costs(memory: Memory, layout: Layout, costs: Mapping[int, Costs]) -> list[Costs]:
    """Returns each stage's costs where it lies among the machines. `costs` is keyed by tensor-parallel degree."""
    if isinstance(memory, SpreadMemory):
        stage_placements = _placements_on_network(memory, layout)
    else:
        stage_placements = placements(layout, memory.machine_workers)
    return [costs[stage.tp].at(placement) for stage, placement in zip(layout.all_stages, stage_placements, strict=True)]


def _placements_on_network(memory: SpreadMemory, layout: Layout) -> list[Placement]:
    """Returns, for each stage, the pairs of machines that its messages pass between, over all replicas."""
    degrees = [stage.tp for stage in layout.all_stages]
    machines = [  # by stage and replica
        [memory.homes[devices[0]] for devices in stage] for stage in memory.stage_devices(layout.replicas, degrees)
    ]

    def links(sources: Sequence[int], targets: Sequence[int]) -> frozenset[tuple[int, int]]:
        return frozenset(
            pair
            for source in sources
            for target in targets
            for pair in zip(machines[source], machines[target], strict=True)
        )

    encoder = range(len(layout.encoder_stages))
    decoder = range(len(encoder), len(degrees))
    stage_placements = []
    for stage in range(len(degrees)):
        pipeline = encoder if stage in encoder else decoder
        handovers = links([stage], decoder) if stage in encoder else links(encoder, [stage])
        hops = links([max(0, stage - 1)], [stage])
        stage_placements.append(Placement(hops=hops, ends=links(pipeline[:1], pipeline[-1:]), handovers=handovers))
    return stage_placements


def placements(layout: Layout, machine_workers: int | None) -> list[Placement]:
    """Returns each stage's placement in a cluster of equal machines.

    Workers fill the machines in order. The replica that crosses the most machines stands for all.
    """
    stages = layout.all_stages
    if not machine_workers or layout.workers <= machine_workers:
        return [Placement()] * len(stages)
    replica_workers = layout.workers // layout.replicas
    offsets = {replica * replica_workers % machine_workers for replica in range(layout.replicas)}

    def machines(first: int, last: int) -> int:
        """Returns how many machines a replica's workers from `first` to `last` may span."""
        return max((offset + last) // machine_workers - (offset + first) // machine_workers + 1 for offset in offsets)

    stage_workers = ranges(stage.tp for stage in stages)
    is_spread = machines(0, replica_workers - 1) > 1
    return [
        Placement(machines(workers[0], workers[-1]), machines(previous[0], workers[-1]) > 1, is_spread)
        for previous, workers in pairwise([stage_workers[0], *stage_workers])
    ]


class _Pipeline:
    """The stages that a step passes. Most are alike, so a step is priced once for each kind of stage."""

    def __init__(self, layers: Sequence[int], costs: Sequence[Costs]) -> None:
        stages = list(zip(layers, costs, strict=True))
        self.kinds = list(dict.fromkeys(stages))  # each is a number of layers, and their costs
        self.first_costs = costs[0]
        self.last_costs = costs[-1]
        self.stage_kinds = [self.kinds.index(stage) for stage in stages]
        self._distinct_costs = list(dict.fromkeys(costs))

    def by_stage(self, by_kind: Sequence[float]) -> list[float]:
        return [by_kind[kind] for kind in self.stage_kinds]

    def times(self, load: StepLoad) -> list[float]:
        """Returns each stage's time for its layers and its input: the head's round trip, or the stage before."""
        first_layers, first_costs = self.kinds[0]
        if len(self.stage_kinds) == 1:
            return [first_layers * first_costs.layer_s(load) + first_costs.turn_s(load.requests)]
        tokens = load.tokens
        layer_s = {costs: costs.layer_s(load) for costs in self._distinct_costs}
        transfer_s = {costs: costs.transfer_s(tokens) for costs in self._distinct_costs}
        times = self.by_stage([layers * layer_s[costs] + transfer_s[costs] for layers, costs in self.kinds])
        times[0] = first_layers * layer_s[first_costs] + first_costs.turn_s(load.requests)
        return times


class Timing:
    """Prices the steps and hand-overs of one layout.

    The head's own time, and that of activations on their way, count as a stage's busy time. `ttft_s` is the bound on
    the first token, which decides whether multi-step decoding is allowed.
    """

    def __init__(self, memory: Memory, layout: Layout, costs: Mapping[int, Costs], ttft_s: float = math.inf) -> None:
        spec = memory.spec
        self.layout = layout
        self.has_encoder = spec.encoder_layers > 0
        self.steps_together = memory.expert_replicas > 1  # replicas that share their experts meet in every layer
        self.caches_prefixes = memory.caches_prefixes
        self.allows_multi_step = multistep.is_possible(layout, has_gpus=memory.has_gpus, ttft_s=ttft_s)
        stage_costs = placed_costs(memory, layout, costs)
        self.is_from_sheet = isinstance(stage_costs[0], SheetCosts)
        self.plans_ahead = memory.overlaps_steps and len(layout.all_stages) == 1
        if isinstance(stage_costs[0], SheetCosts):
            self.plans_ahead = stage_costs[0].plans_ahead
        encoders = len(layout.encoder_stages)
        self._decoding = _Pipeline([stage.layers for stage in layout.stages], stage_costs[encoders:])
        if encoders:
            self._encoding = _Pipeline([stage.layers for stage in layout.encoder_stages], stage_costs[:encoders])
        elif self.has_encoder:
            self._encoding = _Pipeline(encoder_shares(spec, layout.stages), stage_costs)
        else:
            self._encoding = self._decoding
        self._sends_kv = encoders > 0 and not self.has_encoder
        self._window_shares = [(size, count / spec.layers) for size, count in Counter(spec.windows).items() if size]
        # The size of one token's KV in one layer, in units of one token's activations.
        self._kv_size = 2 * spec.kv_heads * spec.head_size * memory.kv_value_bytes / memory.activation_bytes

    def step(self, load: StepLoad) -> list[float]:
        """Returns the seconds for each stage that the step passes. Under WAA, prompts pass only the encoder's stages.

        With multi-step decoding it is the time of one iteration, with that iteration's share of the head's round trip.
        """
        pipeline = self._encoding if load.prompt_tokens else self._decoding
        times = pipeline.times(self._in_mean_layer(load) if self._window_shares else load)
        if self._sends_kv and load.prompt_tokens:
            sending = self._half_handover(pipeline, load.prompt_tokens)
            times = [compute_s + send_s for compute_s, send_s in zip(times, sending, strict=True)]
        if load.outputs:
            times[-1] += pipeline.last_costs.output_s(load.outputs)
        if load.draft:
            times[0] += self._drafting_s(load.draft)
        if self.allows_multi_step and not (load.prompt_tokens or load.proposals):
            turn_s = pipeline.last_costs.turn_s(load.requests)
            times[0] -= turn_s - turn_s / multistep.mean_iterations(times[0])
        return times

    def _in_mean_layer(self, load: StepLoad) -> StepLoad:
        """Takes away the pairs that sliding windows skip. It goes by the mean query, so it errs on the slow side."""

        def visible(pairs: float, queries: float) -> float:
            return pairs - sum(share * max(0, pairs - window * queries) for window, share in self._window_shares)

        return load._replace(
            row_pairs=visible(load.row_pairs, load.rows),
            prompt_pairs=visible(load.prompt_pairs, load.prompt_tokens),
            proposal_pairs=visible(load.proposal_pairs, load.proposals),
        )

    def draft_s(self, load: StepLoad) -> float:
        """Returns the time of one pass of the draft model."""
        return self._decoding.first_costs.draft_s(load)

    def _drafting_s(self, draft: DraftLoad) -> float:
        rows = draft.rows / draft.passes
        one_pass = StepLoad(rows, rows, rows, draft.row_pairs / draft.passes)
        pass_s = self.draft_s(one_pass)
        if not draft.catch_up_tokens:
            return draft.passes * pass_s
        first_pass = one_pass._replace(prompt_tokens=draft.catch_up_tokens, prompt_pairs=draft.catch_up_pairs)
        return self.draft_s(first_pass) + (draft.passes - 1) * pass_s

    def _half_handover(self, pipeline: _Pipeline, tokens: float) -> list[float]:
        """Returns each stage's time for sending or receiving KV. The two sides pay half of the work each."""
        return pipeline.by_stage(
            [
                (layers * costs.handover_s(tokens) + costs.kv_transfer_s(tokens * layers * self._kv_size)[0]) / 2
                for layers, costs in pipeline.kinds
            ]
        )

    def handover(self, tokens: float) -> list[float]:
        """Returns the seconds that each decoding stage spends on taking over `tokens` encoded tokens."""
        pipeline = self._decoding
        if self.has_encoder:
            return pipeline.by_stage(
                [layers * costs.handover_s(tokens) + costs.transfer_s(tokens) for layers, costs in pipeline.kinds]
            )
        if self._sends_kv:
            return self._half_handover(pipeline, tokens)
        return [0.0] * len(pipeline.stage_kinds)

    def link_s(self, tokens: float) -> float:
        """Returns how long a hand-over's KV occupies the links, while the stages go on computing."""
        if not self._sends_kv:
            return 0.0
        kinds = self._encoding.kinds + self._decoding.kinds
        return max(costs.kv_transfer_s(tokens * layers * self._kv_size)[1] for layers, costs in kinds)
