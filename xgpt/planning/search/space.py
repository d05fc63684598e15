"""Builds the search space: a grid for every policy, on every layout and number of micro-batches that suit it."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cache, partial
from itertools import groupby, product

from xgpt.batching.load import StepLoad
from xgpt.core.errors import InvalidRequest
from xgpt.core.layout import Layout, Part, Stage, place
from xgpt.core.memory import Pool
from xgpt.core.schedule import PolicyName, is_waa
from xgpt.planning.costs.model import Costs
from xgpt.planning.costs.timing import placed_costs
from xgpt.planning.costs.topology import SpreadMemory
from xgpt.planning.search.grid import Grid, GridSetup, RRAGrid, geometric_sizes
from xgpt.planning.search.problem import Problem
from xgpt.planning.search.shapes import Shape, policies, shapes, share_layers
from xgpt.planning.simulation.closed_form import SteadyState

MAX_DECODE_BATCH = 1024  # the largest decode batch that is searched, unless a larger one is pinned
_BATCH_GROWTH = 1.06  # the ratio between the decode batches of two neighbouring rows of a grid
_MAX_WAVES = 16  # decode batches that cut a job into up to this many equal waves get rows of their own

# Builds settings on its first call. Placing layers takes time, and WAA never asks for most of its possible shapes.
_LazySettings = Callable[[], list[GridSetup]]


def grids(problem: Problem) -> Iterator[Grid]:
    """Yields every grid that the search may choose from, each as its variant with the fewest draft tokens."""
    if problem.layout:
        yield from _grids_on_layout(problem, problem.layout)
        return
    for workers, costs in problem.costs.items():
        all_shapes = shapes(problem.memory, workers, problem.pins)
        allowed_shapes = (shape for shape in all_shapes if problem.limits.allows(shape, problem.memory.spec))
        shapes_with_costs = (shape for shape in allowed_shapes if costs.keys() >= set(shape.degrees))
        for _, same_replicas in groupby(shapes_with_costs, lambda shape: shape.replicas):
            yield from _grids_on_shapes(problem, list(same_replicas), costs)


def _grids_on_layout(problem: Problem, layout: Layout) -> Iterator[Grid]:
    settings = _settings(problem, layout, problem.memory.pool(layout))
    for policy, setting in product(policies(problem.memory.spec, problem.pins), settings):
        if is_waa(policy) == bool(layout.encoder_stages):
            yield _grid(problem, policy, setting)


def _grids_on_shapes(problem: Problem, same_replicas: list[Shape], costs: Mapping[int, Costs]) -> Iterator[Grid]:
    """Yields the grids for shapes that all have the same number of replicas."""
    grouped: dict[tuple[int, int], list[Shape]] = defaultdict(list)
    for shape in same_replicas:
        grouped[max(shape.degrees), sum(shape.encoder)].append(shape)
    # The keys are the highest tensor-parallel degree, and then the number of workers that only encode.
    by_degree: dict[int, dict[int, _LazySettings]] = defaultdict(dict)
    for (degree, encoders), group in grouped.items():
        by_degree[degree][encoders] = cache(partial(_settings_of_shapes, problem, group, costs))

    replica_workers = sum(same_replicas[0].degrees)
    for policy, by_encoders in product(policies(problem.memory.spec, problem.pins), by_degree.values()):
        if is_waa(policy):
            two_sided = {encoders: settings for encoders, settings in by_encoders.items() if encoders}
            yield from _waa_grids(problem, policy, two_sided, replica_workers, costs[min(costs)])
        elif 0 in by_encoders:
            for setting in by_encoders[0]():
                yield _grid(problem, policy, setting)


def _grid(problem: Problem, policy: PolicyName, setting: GridSetup, batches: Sequence[int] = ()) -> Grid:
    grid_type = RRAGrid if policy == "rra" else Grid
    plain = grid_type(problem, policy, setting, batches or _decode_batches(problem, setting))
    return plain.with_draft_tokens(problem.draft_token_choices[0])


def _waa_grids(
    problem: Problem, policy: PolicyName, by_encoders: dict[int, _LazySettings], replica_workers: int, costs: Costs
) -> Iterator[Grid]:
    """Yields WAA's grids. `by_encoders` has the settings for each number of a replica's workers that may encode.

    The ideal number of encoding workers depends on the decode batch. So each batch goes to the grids of only one
    number: the nearest to its ideal that has memory for the batch.
    """

    @cache
    def max_batch(encoders: int) -> int:
        return max((_decode_batches(problem, setting)[-1] for setting in by_encoders[encoders]()), default=0)

    @cache
    def encoders_for(batch: int) -> int | None:
        ideal = replica_workers * _encoder_share(problem, policy, costs, batch, replica_workers)
        nearest_first = sorted(by_encoders, key=lambda encoders: abs(encoders - ideal))
        return next((encoders for encoders in nearest_first if batch <= max_batch(encoders)), None)

    pinned = problem.pins.decode_batch
    all_batches = [pinned] if pinned else geometric_sizes(MAX_DECODE_BATCH, _BATCH_GROWTH)
    chosen: set[int] = set()
    for batch in all_batches:
        encoders = encoders_for(batch)
        if encoders is None:
            break  # no larger batch fits either
        chosen.add(encoders)

    for encoders in sorted(chosen):
        for setting in by_encoders[encoders]():
            batches = [batch for batch in _decode_batches(problem, setting) if encoders_for(batch) == encoders]
            if batches:
                yield _grid(problem, policy, setting, batches)


def _encoder_share(problem: Problem, policy: PolicyName, costs: Costs, batch: float, replica_workers: int) -> float:
    """Returns the share of a replica's workers that should encode (ExeGPT, section 4.1).

    For WAA-C that is C_E / (C_E + C_D), where C_E and C_D are the times to encode and to decode one request. WAA-M
    takes the same ratio of the memory that each side needs.
    """
    memory = problem.memory
    spec = memory.spec
    traffic = problem.traffic
    encoder_layers = spec.encoder_layers or spec.layers
    if policy == "waa-c":
        rows = max(1, 2 * batch / replica_workers)  # of a micro-batch, if about half the workers decode
        decode_step_s = spec.layers * costs.layer_s(_decode_load(problem, rows)) + costs.output_s(rows)
        encode_s = encoder_layers * costs.layer_s(_prompt_load(problem))
        decode_s = traffic.decodes * decode_step_s / rows
        return encode_s / (encode_s + decode_s)

    def needed_bytes(part: Part, kv_tokens: float) -> float:
        return memory.weight_bytes(part) + kv_tokens * memory.token_bytes(part)

    one_worker_each = Layout(encoder_stages=(Stage(layers=encoder_layers),), stages=(Stage(layers=spec.layers),))
    encoder, decoder = place(spec, one_worker_each)
    encoder_bytes = needed_bytes(encoder, traffic.input)
    decoder_bytes = needed_bytes(decoder, batch * memory.page_groups.held_tokens(traffic.context))
    return encoder_bytes / (encoder_bytes + decoder_bytes)


def _decode_batches(problem: Problem, setting: GridSetup) -> list[int]:
    """Returns the decode batches to search, in rising order, up to what the KV pool holds and a job can fill."""
    if problem.pins.decode_batch:
        return [problem.pins.decode_batch]
    wave_batches = equal_wave_batches(problem, setting.timing.layout.replicas)
    maximum = min(MAX_DECODE_BATCH, requests_held(problem, setting.pool))
    if wave_batches:
        maximum = min(maximum, max(wave_batches))
    return sorted({*geometric_sizes(maximum, _BATCH_GROWTH), *(batch for batch in wave_batches if batch <= maximum)})


def equal_wave_batches(problem: Problem, replicas: int) -> set[int]:
    """Returns the decode batches that cut a finite job into equal waves, or no batches for endless traffic.

    With any other batch, the job's last wave runs partly empty.
    """
    if problem.workload.endless:
        return set()
    requests = len(problem.workload.inputs)
    return {math.ceil(requests / (replicas * waves)) for waves in range(1, _MAX_WAVES + 1)}


def requests_held(problem: Problem, pool: Pool) -> int:
    """Returns how many running requests of average context the KV pool holds.

    Each request loses half a page to rounding, and admission keeps one spare page for it. A common prefix is held only
    once, except by WAA's decoding workers. A sliding window holds no more than its own length.
    """
    common_tokens = 0 if pool.scratch_holds_all else problem.traffic.common_tokens
    own_tokens = pool.groups.held_tokens(problem.traffic.context - common_tokens, pool.page_tokens / 2)
    own_tokens += 1.5 * pool.page_tokens
    common_tokens = pool.groups.held_tokens(common_tokens)
    return max(1, int((pool.tokens - common_tokens) / own_tokens))


def _settings_of_shapes(problem: Problem, group: Iterable[Shape], costs: Mapping[int, Costs]) -> list[GridSetup]:
    settings = []
    for shape in group:
        for layout, pool in _layouts(problem, shape, costs):
            settings += _settings(problem, layout, pool)
    return settings


def _settings(problem: Problem, layout: Layout, pool: Pool) -> list[GridSetup]:
    """Returns a setting for each number of micro-batches that is worth trying on the layout."""
    stages = len(layout.stages)
    if fixed := problem.pins.micro_batches or problem.limits.micro_batches(stages):
        counts = [fixed]
    elif stages == 1:
        counts = [1]
    else:
        counts = sorted({1, math.ceil(stages / 2), stages, stages + 1})
    timing = problem.timing(layout)
    return [GridSetup(timing, pool, count, SteadyState(problem.traffic, timing, count)) for count in counts]


def _layouts(problem: Problem, shape: Shape, costs: Mapping[int, Costs]) -> list[tuple[Layout, Pool]]:
    """Returns the shape's layouts that have room for the workload, each with its KV pool.

    Layers are balanced by time. Only if no such layout has room are they shared out by memory.
    """
    by_memory = shape.layout_by_memory(problem.memory)
    if isinstance(problem.memory, SpreadMemory):  # its machines may differ in speed
        stage_costs = placed_costs(problem.memory, by_memory, costs)
    else:
        stage_costs = [costs[degree] for degree in shape.degrees]
    return _with_room(problem, _balanced_layouts(problem, shape, stage_costs)) or _with_room(problem, [by_memory])


def _with_room(problem: Problem, layouts: list[Layout]) -> list[tuple[Layout, Pool]]:
    """Returns the layouts that fit in memory and whose KV pool holds the longest request, each with that pool."""
    needed_tokens = problem.workload.max_request_tokens
    if problem.memory.spec.encoder_layers:
        needed_tokens += 1  # the decoder's start token
    fitting = []
    for layout in layouts:
        try:
            pool = problem.memory.pool(layout)
        except InvalidRequest:  # not even one page fits beside the weights
            continue
        if pool.max_request_tokens >= needed_tokens:
            fitting.append((layout, pool))
    return fitting


def _balanced_layouts(problem: Problem, shape: Shape, stage_costs: Sequence[Costs]) -> list[Layout]:
    """Returns the distinct layouts of a shape whose stages take about equally long.

    The last stage also runs the output head, which weighs much in a decode step and little in an encode step. A
    pipeline that runs both kinds has no one right balance, so it gets four, from that for decoding to that for prompts.
    """
    spec = problem.memory.spec
    prompt_load = _prompt_load(problem)
    decode_load = _decode_load(problem, rows=4)
    encoder_costs = stage_costs[: len(shape.encoder)]
    decoder_costs = stage_costs[len(shape.encoder) :]
    encoder_layers: tuple[int, ...] = ()
    if shape.encoder:
        encoder_layers = _balance(spec.encoder_layers or spec.layers, encoder_costs, prompt_load, output_share=1)
        targets = [(decode_load, 1.0)]
    else:
        targets = [(decode_load, 1.0), (decode_load, 2 / 3), (decode_load, 1 / 3), (prompt_load, 0.0)]
    balances = [_balance(spec.layers, decoder_costs, load, output_share) for load, output_share in targets]
    return [shape.layout(encoder_layers, layers) for layers in dict.fromkeys(balances)]


def _balance(layers: int, stage_costs: Sequence[Costs], load: StepLoad, output_share: float) -> tuple[int, ...]:
    """Returns the layer counts that make the slowest stage fastest under this load.

    The last stage is also charged `output_share` of the output head's time.
    """
    output_s = output_share * stage_costs[-1].output_s(load.outputs) if output_share and load.outputs else 0
    layer_s = {costs: costs.layer_s(load) for costs in set(stage_costs)}
    return share_layers(layers, [layer_s[costs] for costs in stage_costs], output_s)


def _prompt_load(problem: Problem) -> StepLoad:
    """Returns the load of a step that encodes one average prompt."""
    traffic = problem.traffic
    outputs = 0 if problem.memory.spec.encoder_layers else 1
    return StepLoad(1, outputs, prompt_tokens=traffic.prompt, prompt_pairs=traffic.prompt_pairs)


def _decode_load(problem: Problem, rows: float) -> StepLoad:
    """Returns the load of a step that decodes this many requests of average context."""
    return StepLoad(requests=rows, outputs=rows, rows=rows, row_pairs=rows * problem.traffic.context)
