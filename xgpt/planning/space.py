"""The schedules that the search may choose from: every policy, on every layout that suits it."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import groupby

from xgpt.core.errors import InvalidRequest
from xgpt.core.layout import Layout, Stage, place
from xgpt.core.memory import Pool
from xgpt.core.schedule import Policy, is_waa
from xgpt.planning.costs import Costs, Load
from xgpt.planning.grid import Grid, RRAGrid, Setting, ladder
from xgpt.planning.problem import Problem
from xgpt.planning.shapes import Shape, policies, shapes
from xgpt.planning.steady import SteadyState
from xgpt.planning.timing import Timing

MOST_RUNNING = 1024  # unless a larger decode batch is pinned


def balance(layers: int, stages: Sequence[Costs], load: Load, head_share: float) -> tuple[int, ...]:
    """The layer counts that make the slowest stage fastest. The last one bears this share of the output head."""
    layer_s, counts = [costs.layer_s(load) for costs in stages], [1] * len(stages)
    times = list(layer_s)
    if head_share and load.outputs:
        times[-1] += head_share * stages[-1].output_s(load.outputs)
    for _ in range(layers - len(stages)):
        stage = min(range(len(stages)), key=lambda stage: times[stage] + layer_s[stage])
        counts[stage] += 1
        times[stage] += layer_s[stage]
    return tuple(counts)


def _prompt(problem: Problem) -> Load:
    traffic = problem.traffic
    return Load(1, not problem.memory.spec.encoder_layers, 0, 0, traffic.prompt, traffic.prompt_pairs)


def _rows(problem: Problem, rows: float) -> Load:
    return Load(rows, rows, rows, rows * problem.traffic.context)


def _layouts(problem: Problem, shape: Shape, costs: Mapping[int, Costs]) -> Iterator[tuple[Layout, Pool]]:
    """From layers balanced for prompts to layers balanced for decoding, where the output head weighs most.

    Only those whose pool holds the workload's longest request; even shares, if no other does.
    """
    spec, prompt, rows = problem.memory.spec, _prompt(problem), _rows(problem, 4)
    encoder, decoder = ([costs[degree] for degree in side] for side in (shape.encoder, shape.decoder))
    encoder_layers = balance(spec.encoder_layers or spec.layers, encoder, prompt, 1) if encoder else ()
    aims = [(rows, 1.0)] if encoder else [(rows, 1.0), (rows, 2 / 3), (rows, 1 / 3), (prompt, 0.0)]
    balanced = dict.fromkeys(shape.layout(encoder_layers, balance(spec.layers, decoder, *aim)) for aim in aims)
    found = False
    for layouts in (balanced, [shape.even_layout(spec)]):
        for layout in [] if found else layouts:
            with suppress(InvalidRequest):  # it does not fit
                if (pool := problem.memory.pool(layout)).longest >= problem.workload.longest + bool(
                    spec.encoder_layers
                ):
                    found = True
                    yield layout, pool


def waves(problem: Problem, replicas: int) -> set[int]:
    """The decode batches that cut a job into equal waves."""
    count = len(problem.workload.inputs)
    return set() if problem.workload.endless else {-(-count // (replicas * parts)) for parts in range(1, 17)}


def _batches(problem: Problem, replicas: int, pool: Pool) -> list[int]:
    if problem.pins.decode_batch:
        return [problem.pins.decode_batch]
    # Half a page is lost to rounding, and admission keeps one spare for each request.
    held = max(1, int(pool.tokens / (problem.traffic.context + 1.5 * pool.page_tokens)))
    even = waves(problem, replicas)
    most = min(MOST_RUNNING, held, max(even, default=held))
    return sorted({*ladder(most, 1.06), *(batch for batch in even if batch <= most)})


def encoder_share(problem: Problem, policy: Policy, costs: Costs, batch: float, workers: int) -> float:
    """The share of the workers that should encode (ExeGPT, section 4.1): by compute time, or by memory."""
    memory, spec, traffic = problem.memory, problem.memory.spec, problem.traffic
    encoder_layers = spec.encoder_layers or spec.layers
    if policy == "waa-c":
        rows = max(1, 2 * batch / workers)  # a micro-batch, if about half the workers decode
        encode = encoder_layers * costs.layer_s(_prompt(problem))
        decode = traffic.decodes * (spec.layers * costs.layer_s(_rows(problem, rows)) + costs.output_s(rows)) / rows
    else:
        sides = Layout(encoder_stages=(Stage(layers=encoder_layers),), stages=(Stage(layers=spec.layers),))
        encode, decode = (
            memory.weight_bytes(part) + tokens / memory.page_tokens * memory.page_bytes(part)
            for part, tokens in zip(place(spec, sides), (traffic.prompt, batch * traffic.context), strict=True)
        )
    return encode / (encode + decode)


def _settings(problem: Problem, layout: Layout, pool: Pool, costs: Mapping[int, Costs]) -> list[Setting]:
    timing, stages, pinned = Timing(problem.memory, layout, costs), len(layout.stages), problem.pins.micro_batches
    counts = [pinned] if pinned else sorted({1, -(-stages // 2), stages, stages + (stages > 1)})
    return [Setting(timing, pool, count, SteadyState(problem.traffic, timing, count)) for count in counts]


def _waa_grids(problem: Problem, policy: Policy, settings: list[Setting], costs: Costs) -> Iterator[Grid]:
    """The right split depends on the decode batch, so each split gets the batches for which it is the nearest."""
    layout = settings[0].timing.layout
    workers = layout.workers // layout.replicas
    encoding = [sum(stage.tp for stage in setting.timing.layout.encoder_stages) for setting in settings]
    batches = [_batches(problem, layout.replicas, setting.pool) for setting in settings]
    nearest = {}
    for batch in set().union(*batches):
        ideal = workers * encoder_share(problem, policy, costs, batch, workers)
        nearest[batch] = min((abs(n - ideal), n) for n, own in zip(encoding, batches, strict=True) if batch <= own[-1])[
            1
        ]
    for setting, count, own in zip(settings, encoding, batches, strict=True):
        if rows := [batch for batch in own if nearest[batch] == count]:
            yield Grid(problem, policy, setting, rows)


def grids(problem: Problem) -> Iterator[Grid]:
    spec, pins = problem.memory.spec, problem.pins
    for workers, costs in problem.costs.items():
        priced = (shape for shape in shapes(spec, workers, pins) if costs.keys() >= {*shape.encoder, *shape.decoder})
        for replicas, alike in groupby(priced, lambda shape: shape.replicas):
            layouts = (found for shape in alike for found in _layouts(problem, shape, costs))
            settings = [setting for layout, pool in layouts for setting in _settings(problem, layout, pool, costs)]
            for policy in policies(spec, pins):
                suited = [one for one in settings if bool(one.timing.layout.encoder_stages) == is_waa(policy)]
                if not is_waa(policy):
                    kind = RRAGrid if policy == "rra" else Grid
                    yield from (kind(problem, policy, one, _batches(problem, replicas, one.pool)) for one in suited)
                elif suited:
                    yield from _waa_grids(problem, policy, suited, costs[min(costs)])
