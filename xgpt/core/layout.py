"""A layout: which worker holds which layers, and which share of them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import accumulate, groupby, pairwise
from typing import Annotated, Literal, NamedTuple

from pydantic import Field, PositiveInt

from xgpt.core.errors import InvalidRequest
from xgpt.core.model import ModelSpec
from xgpt.core.record import Record

MOST_WORKERS = 1024

StageRole = Literal["encode+decode", "encode", "decode"]
WorkerCount = Annotated[int, Field(ge=1, le=MOST_WORKERS)]


class Stage(Record):
    layers: PositiveInt
    tp: WorkerCount = 1  # the tensor-parallel degree: how many workers share each layer


def _describe(stages: Sequence[Stage]) -> str:
    """Three or more alike are counted, as in 6x20 (tp 8)."""
    names = []
    for stage, alike in groupby(stages):
        name, count = f"{stage.layers}" + f" (tp {stage.tp})" * (stage.tp > 1), len(list(alike))
        names += [f"{count}x{name}"] if count > 2 else [name] * count
    return "+".join(names)


class Layout(Record):
    """Each replica has all these stages. Without `encoder_stages`, `stages` both encode and decode."""

    replicas: WorkerCount = 1
    encoder_stages: tuple[Stage, ...] = ()
    stages: tuple[Stage, ...] = Field(min_length=1)

    @property
    def all_stages(self) -> tuple[Stage, ...]:
        return self.encoder_stages + self.stages

    @property
    def workers(self) -> int:
        return self.replicas * sum(stage.tp for stage in self.all_stages)

    def __str__(self) -> str:
        encoder, decoder = map(_describe, (self.encoder_stages, self.stages))
        text = f"{encoder} encoding and {decoder} decoding layers" if encoder else f"{decoder} layers"
        return text if self.replicas == 1 else f"{self.replicas} replicas of {text}"

    def check_model(self, spec: ModelSpec) -> None:
        for name, side, layers in (
            ("stages", self.stages, spec.layers),
            ("encoder_stages", self.encoder_stages, spec.encoder_layers or spec.layers),
        ):
            if side and (placed := sum(stage.layers for stage in side)) != layers:
                raise InvalidRequest(f"the schedule places {placed} layers in its {name}, but the model has {layers}")
        check_degree(spec, max(stage.tp for stage in self.all_stages))
        if self.workers > MOST_WORKERS:
            raise InvalidRequest(f"the schedule needs {self.workers} workers, and the limit is {MOST_WORKERS}")


def check_degree(spec: ModelSpec, degree: int) -> None:
    if degree > spec.most_degree:
        raise InvalidRequest(f"a tensor-parallel degree of {degree} is more than the model's {spec.most_degree} heads")


def ranges(counts: Iterable[int]) -> list[range]:
    """Runs of these lengths, end to end."""
    return [range(start, stop) for start, stop in pairwise(accumulate(counts, initial=0))]


def even_shares(total: int, parts: int) -> tuple[int, ...]:
    """Whole shares that differ by at most one, the larger ones first."""
    return tuple(total // parts + (part < total % parts) for part in range(parts))


def overlap(one: range, other: range) -> range:
    return range(max(one.start, other.start), min(one.stop, other.stop))


class Shard(NamedTuple):
    """One worker's share of every layer of its stage."""

    heads: range
    kv_heads: range
    feed_forward: range
    vocabulary: range


def shards(spec: ModelSpec, degree: int) -> list[Shard]:
    """KV heads are shared out with their queries, evenly or not. If there are too few, they are replicated."""
    group = spec.heads // spec.kv_heads
    if degree <= spec.kv_heads:
        kv_heads = ranges(even_shares(spec.kv_heads, degree))
        heads = ranges(group * len(own) for own in kv_heads)
    else:
        holders = even_shares(degree, spec.kv_heads)[::-1]
        kv_heads = [range(head, head + 1) for head, count in enumerate(holders) for _ in range(count)]
        heads = ranges(share for count in holders for share in even_shares(group, count))
    others = (ranges(even_shares(size, degree)) for size in (spec.feed_forward, spec.vocabulary))
    return [Shard(*shard) for shard in zip(heads, kv_heads, *others, strict=True)]


@dataclass(frozen=True)
class Part:
    """What one worker holds. Its `worker` number is its place in `place`'s list."""

    worker: int
    replica: int
    stage: int  # among all stages of the replica, the encoder's first
    role: StageRole
    is_first: bool  # of its pipeline
    is_last: bool
    rank: int
    degree: int
    shard: Shard
    layers: range
    encoder_layers: range


def encoder_shares(spec: ModelSpec, stages: Sequence[Stage]) -> list[int]:
    """The layers of a model's own encoder, on stages that also decode: in proportion to their workers."""
    workers = list(accumulate((stage.tp for stage in stages), initial=0))
    return [stop - start for start, stop in pairwise(-(-spec.encoder_layers * sum_ // workers[-1]) for sum_ in workers)]


def place(spec: ModelSpec, layout: Layout) -> list[Part]:
    sides: dict[StageRole, tuple[Stage, ...]] = (
        {"encode": layout.encoder_stages, "decode": layout.stages}
        if layout.encoder_stages
        else {"encode+decode": layout.stages}
    )
    parts: list[Part] = []
    shared = {degree: shards(spec, degree) for degree in {stage.tp for stage in layout.all_stages}}
    for replica in range(layout.replicas):
        for role, stages in sides.items():
            layers, encoder_layers = ranges(stage.layers for stage in stages), [range(0)] * len(stages)
            if role == "encode+decode":
                encoder_layers = ranges(encoder_shares(spec, stages))
            elif role == "encode" and spec.encoder_layers:
                layers, encoder_layers = encoder_layers, layers
            for index, stage in enumerate(stages):
                number = index + len(layout.encoder_stages) * (role == "decode")
                where = (replica, number, role, index == 0, index == len(stages) - 1)
                for rank, shard in enumerate(shared[stage.tp]):
                    parts.append(Part(len(parts), *where, rank, stage.tp, shard, layers[index], encoder_layers[index]))
    return parts


def stage_workers(parts: Sequence[Part], replica: int, stage: int) -> list[int]:
    return [part.worker for part in parts if (part.replica, part.stage) == (replica, stage)]


class Route(NamedTuple):
    """One parcel of every hand-over. It holds these layers' KV heads, or else the output of a model's own encoder."""

    source: int
    target: int
    layers: range
    kv_heads: range


def routes(spec: ModelSpec, parts: Sequence[Part], replica: int) -> list[Route]:
    """Each decoding worker gets what it needs exactly once, straight from a worker that made it."""
    own = [part for part in parts if part.replica == replica]
    targets = [part for part in own if part.role != "encode"]
    if spec.encoder_layers:
        source = next(part for part in own if part.is_last)
        return [Route(source.worker, target.worker, target.layers, target.shard.kv_heads) for target in targets]
    return kv_routes([part for part in own if part.role == "encode"], targets)


def kv_routes(sources: Sequence[Part], targets: Sequence[Part]) -> list[Route]:
    """From one whole pipeline to another. Of the workers that replicate a KV head, the first sends it."""
    return [
        Route(source.worker, target.worker, layers, heads)
        for at, source in enumerate(sources)
        if not source.rank or sources[at - 1].shard.kv_heads != source.shard.kv_heads
        for target in targets
        if (layers := overlap(source.layers, target.layers))
        and (heads := overlap(source.shard.kv_heads, target.shard.kv_heads))
    ]
