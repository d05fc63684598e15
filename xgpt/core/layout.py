"""Layouts, which say which layers each worker holds and which shard of those layers."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import accumulate, cycle, groupby, pairwise
from statistics import fmean
from typing import Annotated, Literal, NamedTuple

from pydantic import Field, PositiveInt

from xgpt.core.errors import InvalidRequest
from xgpt.core.model import ModelSpec
from xgpt.core.record import Record
from xgpt.core.units import ceil_div

MAX_WORKERS = 1024  # the maximum number of workers in a layout, over all replicas
MAX_PAGE_GROUPS = 8  # each group makes the page tables longer
NO_PAGE = -1  # in a page table, stands for a page that a sliding window has left behind

# xgpt says "encode" for processing a prompt, which other systems call prefill.
StageRole = Literal["encode+decode", "encode", "decode"]
WorkerCount = Annotated[int, Field(ge=1, le=MAX_WORKERS)]


class Stage(Record):
    """Describes one pipeline stage: a run of consecutive layers, and the number of workers that share it."""

    layers: PositiveInt
    tp: WorkerCount = 1  # the tensor-parallel degree: how many workers share each layer


def _describe(stages: Sequence[Stage]) -> str:
    """Returns a pipeline as text, as in "12+8". Three or more equal stages in a row become "6x20 (tp 8)"."""
    names = []
    for stage, equal_stages in groupby(stages):
        name = f"{stage.layers} (tp {stage.tp})" if stage.tp > 1 else str(stage.layers)
        count = len(list(equal_stages))
        if count > 2:
            names.append(f"{count}x{name}")
        else:
            names.extend([name] * count)
    return "+".join(names)


class Layout(Record):
    """Describes how a model is spread over workers. Every replica has all of these stages.

    With `encoder_stages`, a replica has two pipelines: those stages encode, and `stages` decode. Without them,
    `stages` do both.
    """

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
        encoder = _describe(self.encoder_stages)
        decoder = _describe(self.stages)
        text = f"{encoder} encoding and {decoder} decoding layers" if encoder else f"{decoder} layers"
        return text if self.replicas == 1 else f"{self.replicas} replicas of {text}"

    def check_model(self, spec: ModelSpec) -> None:
        """Raises `InvalidRequest` unless the model can run on this layout."""
        for name, stages, layers in (
            ("stages", self.stages, spec.layers),
            ("encoder_stages", self.encoder_stages, spec.encoder_layers or spec.layers),
        ):
            placed = sum(stage.layers for stage in stages)
            if stages and placed != layers:
                raise InvalidRequest(f"the schedule places {placed} layers in its {name}, but the model has {layers}")
        check_degree(spec, max(stage.tp for stage in self.all_stages))
        if self.workers > MAX_WORKERS:
            raise InvalidRequest(f"the schedule needs {self.workers} workers, and the limit is {MAX_WORKERS}")


def check_degree(spec: ModelSpec, degree: int) -> None:
    """Raises `InvalidRequest` if the model is too narrow for this tensor-parallel degree."""
    if degree > spec.max_degree:
        raise InvalidRequest(f"a tensor-parallel degree of {degree} is more than the model's {spec.max_degree} heads")


def ranges(counts: Iterable[int]) -> list[range]:
    """Returns consecutive ranges of the given lengths, starting at 0."""
    return [range(start, stop) for start, stop in pairwise(accumulate(counts, initial=0))]


def even_shares(total: int, parts: int) -> tuple[int, ...]:
    """Splits `total` into `parts` integers that differ by at most one, with the larger ones first."""
    return tuple(total // parts + (1 if part < total % parts else 0) for part in range(parts))


def _intersection(first: range, second: range) -> range:
    return range(max(first.start, second.start), min(first.stop, second.stop))


class Shard(NamedTuple):
    """Holds the indices, along each axis that tensor parallelism splits, that belong to one worker of a stage."""

    heads: range
    kv_heads: range
    feed_forward: range
    vocabulary: range
    expert: range  # along the inner axis of every expert
    shared_expert: range


def shards(spec: ModelSpec, degree: int) -> list[Shard]:
    """Returns the shard of each rank in a tensor-parallel group of `degree` workers.

    A query head stays with its KV head, even if that makes the shards unequal. With fewer KV heads than workers, KV
    heads are replicated, and the workers that hold the same one divide its query heads.
    """
    queries_per_kv_head = spec.heads // spec.kv_heads
    if degree <= spec.kv_heads:
        kv_heads = ranges(even_shares(spec.kv_heads, degree))
        heads = ranges(queries_per_kv_head * len(held) for held in kv_heads)
    else:
        kv_heads = []
        head_counts: list[int] = []
        for kv_head, copies in enumerate(reversed(even_shares(degree, spec.kv_heads))):
            kv_heads.extend([range(kv_head, kv_head + 1)] * copies)
            head_counts.extend(even_shares(queries_per_kv_head, copies))
        heads = ranges(head_counts)
    expert_widths = (spec.experts.width, spec.experts.shared_width) if spec.experts else (0, 0)
    evenly = [ranges(even_shares(size, degree)) for size in (spec.feed_forward, spec.vocabulary, *expert_widths)]
    return [Shard(*shard) for shard in zip(heads, kv_heads, *evenly, strict=True)]


@dataclass(frozen=True)
class Part:
    """Describes one worker's position in a layout, and the part of the model that it holds."""

    worker: int  # the index of this part in the list that `place` returns
    replica: int
    stage: int  # the index in `Layout.all_stages`, where the encoder stages come first
    role: StageRole
    is_first: bool  # whether the stage is the first of its pipeline
    is_last: bool  # whether the stage is the last of its pipeline
    rank: int  # the worker's index in its tensor-parallel group
    degree: int  # the size of that group
    shard: Shard
    layers: range  # the decoder layers that the worker holds
    encoder_layers: range  # the encoder layers that it holds; empty for a decoder-only model

    @property
    def runs_draft(self) -> bool:
        """Whether the worker holds the draft model, if there is one. Proposals are made where a decode step begins."""
        return self.is_first and self.role != "encode" and self.rank == 0


@dataclass(frozen=True)
class PageGroups:
    """Divides a model's layers into groups with KV pages of their own, so that a sliding window can free its pages.

    A group's layers have the same window. All groups take their pages from one pool, so they should be equally large.
    A page table has one entry for each group and each page's worth of tokens: first all groups' first pages, and so on.
    """

    windows: tuple[int, ...] = (0,)  # of each group, in tokens; 0 for a group that keeps all its pages
    layer_groups: tuple[int, ...] = ()  # the group of each layer; empty if there is only one

    @classmethod
    def of(cls, spec: ModelSpec) -> "PageGroups":
        """Returns the groups that waste the least room. The layers of one window are dealt to its groups in turn.

        A window that the context cannot outgrow counts as none. If any group keeps all its pages, the first one does.
        """
        windows = [window if window < spec.context else 0 for window in spec.windows]
        counts = dict(sorted(Counter(windows).items()))
        if len(counts) < 2:
            return cls(tuple(counts) or (0,))

        def group_count(size: int) -> int:
            return sum(ceil_div(count, size) for count in counts.values())

        def held(size: int) -> int:
            """Returns the tokens times layers that a request holds, if it is a few windows long."""
            return size * sum(ceil_div(count, size) * (window or 4 * max(counts)) for window, count in counts.items())

        sizes = [size for size in range(spec.layers, 0, -1) if group_count(size) <= max(MAX_PAGE_GROUPS, len(counts))]
        size = min(sizes, key=held)
        group_windows = [window for window, count in counts.items() for _ in range(ceil_div(count, size))]
        turns = {window: cycle([i for i, own in enumerate(group_windows) if own == window]) for window in counts}
        return cls(tuple(group_windows), tuple(next(turns[window]) for window in windows))

    def __len__(self) -> int:
        return len(self.windows)

    def held_tokens(self, tokens: float, margin: float = 0) -> float:
        """Returns for how many of a request's tokens the mean group holds KV, if a window holds `margin` more."""
        return fmean(min(tokens, window + margin) if window else tokens for window in self.windows)

    def group_of(self, layer: int) -> int:
        return self.layer_groups[layer] if self.layer_groups else 0

    def layers_of(self, group: int, layers: range) -> list[int]:
        return [layer for layer in layers if self.group_of(layer) == group]

    def index_in_page(self, layer: int, held: range) -> int:
        """Returns where a page keeps a layer, in a worker that holds the layers `held`."""
        return self.layers_of(self.group_of(layer), held).index(layer)

    def page_layers(self, held: range) -> int:
        """Returns for how many layers a page has room, in a worker that holds the layers `held`."""
        if not self.layer_groups:
            return len(held)
        return max(Counter(self.layer_groups[held.start : held.stop]).values(), default=0)

    def tables_of(self, group: int, tables: list[list[int]]) -> list[list[int]]:
        """Returns one group's part of each page table. Page 0 stands in for `NO_PAGE`, whose keys no token sees."""
        if not self.windows[group]:
            return [table[group :: len(self)] for table in tables] if self.layer_groups else tables
        return [[max(0, page) for page in table[group :: len(self)]] for table in tables]


def encoder_shares(spec: ModelSpec, stages: Sequence[Stage]) -> list[int]:
    """Returns how many of an encoder-decoder model's encoder layers each stage holds, if the stages also decode.

    The layers are divided in proportion to the stages' numbers of workers.
    """
    workers_before = list(accumulate((stage.tp for stage in stages), initial=0))
    total_workers = workers_before[-1]
    boundaries = [ceil_div(spec.encoder_layers * workers, total_workers) for workers in workers_before]
    return [stop - start for start, stop in pairwise(boundaries)]


def _pipeline_layers(spec: ModelSpec, stages: Sequence[Stage], role: StageRole) -> tuple[list[range], list[range]]:
    """Returns the decoder layers and the encoder layers of each stage of one pipeline."""
    layers = ranges(stage.layers for stage in stages)
    no_layers = [range(0)] * len(stages)
    if role == "encode+decode":
        return layers, ranges(encoder_shares(spec, stages))
    if role == "encode" and spec.encoder_layers:
        return no_layers, layers
    return layers, no_layers


def place(spec: ModelSpec, layout: Layout) -> list[Part]:
    """Returns the part of every worker, ordered by replica, then by stage, then by rank."""
    pipelines: dict[StageRole, tuple[Stage, ...]]
    if layout.encoder_stages:
        pipelines = {"encode": layout.encoder_stages, "decode": layout.stages}
    else:
        pipelines = {"encode+decode": layout.stages}
    degrees = {stage.tp for stage in layout.all_stages}
    shards_by_degree = {degree: shards(spec, degree) for degree in degrees}

    parts: list[Part] = []
    for replica in range(layout.replicas):
        for role, stages in pipelines.items():
            layers, encoder_layers = _pipeline_layers(spec, stages, role)
            first_stage = len(layout.encoder_stages) if role == "decode" else 0
            for index, stage in enumerate(stages):
                for rank, shard in enumerate(shards_by_degree[stage.tp]):
                    part = Part(
                        worker=len(parts),
                        replica=replica,
                        stage=first_stage + index,
                        role=role,
                        is_first=index == 0,
                        is_last=index == len(stages) - 1,
                        rank=rank,
                        degree=stage.tp,
                        shard=shard,
                        layers=layers[index],
                        encoder_layers=encoder_layers[index],
                    )
                    parts.append(part)
    return parts


def stage_workers(parts: Sequence[Part], replica: int, stage: int) -> list[int]:
    """Returns the numbers of the workers that run one stage of one replica."""
    return [part.worker for part in parts if (part.replica, part.stage) == (replica, stage)]


class Route(NamedTuple):
    """Describes one of the transfers that make up a hand-over, from worker `source` to worker `target`.

    The transfer carries the KV of these layers and heads. For an encoder-decoder model it carries the encoder's output.
    """

    source: int
    target: int
    layers: range
    kv_heads: range


def routes(spec: ModelSpec, parts: Sequence[Part], replica: int) -> list[Route]:
    """Returns the transfers that hand an encoded prompt over to a replica's decoding workers.

    Each decoding worker gets what it needs exactly once, directly from a worker that computed it.
    """
    replica_parts = [part for part in parts if part.replica == replica]
    targets = [part for part in replica_parts if part.role != "encode"]
    if spec.encoder_layers:
        source = next(part for part in replica_parts if part.is_last)
        return [Route(source.worker, target.worker, target.layers, target.shard.kv_heads) for target in targets]
    sources = [part for part in replica_parts if part.role == "encode"]
    return kv_routes(sources, targets)


def kv_routes(sources: Sequence[Part], targets: Sequence[Part]) -> list[Route]:
    """Returns the transfers that copy KV from one whole pipeline to another.

    If several workers hold a copy of a KV head, only the first of them sends it.
    """
    transfers = []
    for index, source in enumerate(sources):
        is_duplicate = source.rank > 0 and sources[index - 1].shard.kv_heads == source.shard.kv_heads
        if is_duplicate:
            continue
        for target in targets:
            layers = _intersection(source.layers, target.layers)
            if not layers:
                continue
            kv_heads = _intersection(source.shard.kv_heads, target.shard.kv_heads)
            if kv_heads:
                transfers.append(Route(source.worker, target.worker, layers, kv_heads))
    return transfers
