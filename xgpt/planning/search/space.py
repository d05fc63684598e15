"""The schedules that the search may choose from: every policy, on every layout that suits it."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache, partial
from itertools import groupby, product, takewhile

from xgpt.batching.load import StepLoad
from xgpt.core.errors import InvalidRequest
from xgpt.core.layout import Layout, Stage, place
from xgpt.core.memory import Pool
from xgpt.core.schedule import PolicyName, is_waa
from xgpt.core.topology import SpreadMemory
from xgpt.planning.costs.model import Costs
from xgpt.planning.costs.timing import placed_costs
from xgpt.planning.search.grid import Grid, RRAGrid, Setting, ladder
from xgpt.planning.search.problem import Problem
from xgpt.planning.search.shapes import Shape, policies, shapes, share_layers
from xgpt.planning.simulation.closed_form import SteadyState

MOST_RUNNING = 1024  # unless a larger decode batch is pinned
_BATCH_GROWTH = 1.06

SettingSource = Callable[[], list[Setting]]


def balance(layers: int, stages: Sequence[Costs], load: StepLoad, head_share: float) -> tuple[int, ...]:
    """The layer counts that make the slowest stage fastest. The last one bears this share of the output head."""
    head_s = head_share * stages[-1].output_s(load.outputs) if head_share and load.outputs else 0
    layer_s = {costs: costs.layer_s(load) for costs in set(stages)}
    return share_layers(layers, [layer_s[costs] for costs in stages], head_s)


def _prompt(problem: Problem) -> StepLoad:
    traffic = problem.traffic
    return StepLoad(1, not problem.memory.spec.encoder_layers, 0, 0, traffic.prompt, traffic.prompt_pairs)


def _rows(problem: Problem, rows: float) -> StepLoad:
    return StepLoad(rows, rows, rows, rows * problem.traffic.context)


def _layouts(problem: Problem, shape: Shape, costs: Mapping[int, Costs]) -> Iterator[tuple[Layout, Pool]]:
    """From layers balanced for prompts to layers balanced for decoding, where the output head weighs most.

    Only those whose pool holds the workload's longest request; shares by memory, if no other does.
    """
    spec, prompt, rows = problem.memory.spec, _prompt(problem), _rows(problem, 4)
    roomy, stages = shape.roomy_layout(problem.memory), [costs[degree] for degree in shape.encoder + shape.decoder]
    if isinstance(problem.memory, SpreadMemory):  # its machines may differ in speed
        stages = placed_costs(problem.memory, roomy, costs)
    encoder, decoder = stages[: len(shape.encoder)], stages[len(shape.encoder) :]
    encoder_layers = balance(spec.encoder_layers or spec.layers, encoder, prompt, 1) if encoder else ()
    aims = [(rows, 1.0)] if encoder else [(rows, 1.0), (rows, 2 / 3), (rows, 1 / 3), (prompt, 0.0)]
    balanced = dict.fromkeys(shape.layout(encoder_layers, balance(spec.layers, decoder, *aim)) for aim in aims)
    found = False
    for layouts in (balanced, [roomy]):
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


def requests_held(problem: Problem, pool: Pool) -> int:
    """Half a page is lost to rounding, and admission keeps one spare for each request."""
    return max(1, int(pool.tokens / (problem.traffic.context + 1.5 * pool.page_tokens)))


def _batches(problem: Problem, setting: Setting) -> list[int]:
    if problem.pins.decode_batch:
        return [problem.pins.decode_batch]
    held, even = requests_held(problem, setting.pool), waves(problem, setting.timing.layout.replicas)
    most = min(MOST_RUNNING, held, max(even, default=held))
    return sorted({*ladder(most, _BATCH_GROWTH), *(batch for batch in even if batch <= most)})


def encoder_share(problem: Problem, policy: PolicyName, costs: Costs, batch: float, workers: int) -> float:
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


def _settings(problem: Problem, layout: Layout, pool: Pool) -> list[Setting]:
    timing, stages, pinned = problem.timing(layout), len(layout.stages), problem.pins.micro_batches
    counts = [pinned] if pinned else sorted({1, -(-stages // 2), stages, stages + (stages > 1)})
    return [Setting(timing, pool, count, SteadyState(problem.traffic, timing, count)) for count in counts]


def _waa_grids(
    problem: Problem, policy: PolicyName, splits: dict[int, SettingSource], workers: int, costs: Costs
) -> Iterator[Grid]:
    """The right split depends on the decode batch, so each gets the batches for which it is the nearest that fits.

    `splits` is by the workers that encode, of `workers` in a replica.
    """

    @cache
    def most(encoding: int) -> int:
        return max((_batches(problem, one)[-1] for one in splits[encoding]()), default=0)

    @cache
    def nearest(batch: int) -> int | None:
        ideal = workers * encoder_share(problem, policy, costs, batch, workers)
        return next(
            (count for count in sorted(splits, key=lambda count: abs(count - ideal)) if batch <= most(count)), None
        )

    batches = [problem.pins.decode_batch] if problem.pins.decode_batch else ladder(MOST_RUNNING, _BATCH_GROWTH)
    for encoding in sorted(filter(None, set(takewhile(bool, map(nearest, batches))))):
        for setting in splits[encoding]():
            if rows := [batch for batch in _batches(problem, setting) if nearest(batch) == encoding]:
                yield Grid(problem, policy, setting, rows)


def _replica_grids(problem: Problem, alike: list[Shape], costs: Mapping[int, Costs]) -> Iterator[Grid]:
    """For shapes with one number of replicas. Their layers are placed only once a policy asks for them."""

    def settings(own: Iterable[Shape]) -> list[Setting]:
        layouts = (found for shape in own for found in _layouts(problem, shape, costs))
        return [setting for layout, pool in layouts for setting in _settings(problem, layout, pool)]

    sides: dict[tuple[int, int], list[Shape]] = defaultdict(list)  # by degree, and by the workers that encode
    for shape in alike:
        sides[max(shape.encoder + shape.decoder), sum(shape.encoder)].append(shape)
    lazy: dict[int, dict[int, SettingSource]] = defaultdict(dict)
    for (degree, encoding), own in sides.items():
        lazy[degree][encoding] = cache(partial(settings, own))
    workers = sum(alike[0].encoder + alike[0].decoder)
    for policy, splits in product(policies(problem.memory.spec, problem.pins), lazy.values()):
        if is_waa(policy):
            two_sided = {encoding: own for encoding, own in splits.items() if encoding}
            yield from _waa_grids(problem, policy, two_sided, workers, costs[min(costs)])
        elif 0 in splits:
            kind = RRAGrid if policy == "rra" else Grid
            yield from (kind(problem, policy, one, _batches(problem, one)) for one in splits[0]())


def _layout_grids(problem: Problem, layout: Layout) -> Iterator[Grid]:
    settings = _settings(problem, layout, problem.memory.pool(layout))
    for policy, setting in product(policies(problem.memory.spec, problem.pins), settings):
        if is_waa(policy) == bool(layout.encoder_stages):
            yield (RRAGrid if policy == "rra" else Grid)(problem, policy, setting, _batches(problem, setting))


def grids(problem: Problem) -> Iterator[Grid]:
    if problem.layout:
        yield from _layout_grids(problem, problem.layout)
        return
    for workers, costs in problem.costs.items():
        found = shapes(problem.memory, workers, problem.pins)
        priced = (shape for shape in found if costs.keys() >= {*shape.encoder, *shape.decoder})
        for _, alike in groupby(priced, lambda shape: shape.replicas):
            yield from _replica_grids(problem, list(alike), costs)
