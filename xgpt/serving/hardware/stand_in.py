"""Makes the shortened copy of a model that the profiler times."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from xgpt.core.errors import InvalidRequest
from xgpt.core.formats import Quantization
from xgpt.core.gpu_memory import GPUMemory
from xgpt.core.layout import Layout, Stage, place
from xgpt.core.memory import OUTPUT_ROWS, Memory, Pool
from xgpt.core.model import ModelSpec
from xgpt.core.schedule import MAX_STEP_TOKENS
from xgpt.core.tensors import matrices, weights_read, whole
from xgpt.core.units import format_bytes
from xgpt.serving.executor.workers import Runtime
from xgpt.transport.stage_messages import DraftModel

# Enough layers are loaded to overflow the cache, as the whole model does. A machine with more cores has more cache.
_WEIGHT_BYTES_PER_THREAD = 2**25
_MIN_WEIGHT_BYTES = 2**28
_MAX_WEIGHT_BYTES = 2**29
_MAX_STORED_BYTES = 2**31  # this counts the experts that a step skips too
_POOL_BYTES = 2**28
_GPU_PAGES = 256
# A model is heavy if a token uses more than this many weights of the loaded layers for each core.
_HEAVY_WEIGHTS_PER_THREAD = 2**26


@dataclass(frozen=True)
class StandIn:
    """A copy of the model with just enough layers to overflow the CPU cache, laid out on one split of the cores."""

    runtime: Runtime
    split: int
    layout: Layout
    pool: Pool
    needed_bytes: int


def _layers_to_load(runtime: Runtime, memory: Memory) -> int:
    """Returns how many decoder layers overflow the cache, together with as many of any encoder's."""
    weight_bytes = min(_MAX_WEIGHT_BYTES, max(_MIN_WEIGHT_BYTES, _WEIGHT_BYTES_PER_THREAD * runtime.device.threads))
    stacks = 2 if runtime.spec.encoder_layers else 1
    read_bytes = memory.layer_bytes * weights_read(runtime.spec) / weights_read(runtime.spec, math.inf)
    layers = math.ceil((_MAX_WEIGHT_BYTES if runtime.gpus else weight_bytes) / read_bytes / stacks)
    if runtime.spec.experts:
        layers = min(layers, max(1, min(_MAX_STORED_BYTES, memory.available_bytes // 4) // memory.layer_bytes))
    return min(runtime.spec.layers, layers)


def is_heavy_model(runtime: Runtime, memory: Memory) -> bool:
    weights = _layers_to_load(runtime, memory) * weights_read(runtime.spec)
    return not runtime.gpus and weights > _HEAVY_WEIGHTS_PER_THREAD * runtime.device.threads


def _with_sampled_layers(memory: Memory, count: int) -> ModelSpec:
    """Returns the model with only `count` layers, which has large and small ones in the same shares, and no windows."""
    spec = memory.spec
    sizes = memory.bytes_by_layer(whole(spec).shard)
    by_size = sorted(range(spec.layers), key=sizes.__getitem__)
    sampled = [by_size[(2 * index + 1) * spec.layers // (2 * count)] for index in range(count)]
    sampled = sampled[::2] + sampled[1::2]  # so that each half of a pipeline has both kinds
    changes: dict[str, Any] = {"layers": count, "encoder_layers": count if spec.encoder_layers else 0}
    if spec.experts:
        dense_layers = tuple(index for index, layer in enumerate(sampled) if not spec.experts_of(layer))
        changes["experts"] = spec.experts.model_copy(update={"dense_layers": dense_layers})
    shortened = spec.model_copy(update=changes | {"context": MAX_STEP_TOKENS, "windows": ()})
    formats = {
        (role, layer): spec.format_of(role, None if layer is None else sampled[layer])
        for role, layer, _ in matrices(shortened)
    }
    return shortened.model_copy(update={"quantization": Quantization.of(formats)})


def stand_in(runtime: Runtime, memory: Memory, split: int, degree: int) -> StandIn:
    """Returns the stand-in for `split` workers, in stages of `degree` each."""
    stages = split // degree
    stage_layers = max(1, _layers_to_load(runtime, memory) // stages)
    spec = _with_sampled_layers(memory, stage_layers * stages)
    layout = Layout(stages=(Stage(layers=stage_layers, tp=degree),) * stages)
    memory = replace(memory, spec=spec)
    fixed_bytes = memory.fixed_bytes(layout)
    page_bytes = sum(map(memory.page_bytes, place(spec, layout)))
    pool_bytes = min(_POOL_BYTES, (memory.available_bytes - fixed_bytes) // 2)
    pages = min(512, max(OUTPUT_ROWS, pool_bytes // page_bytes))
    if isinstance(memory, GPUMemory):
        pages = 0
        with suppress(InvalidRequest):
            pages = min(_GPU_PAGES, memory.max_pages(layout))
        if pages < OUTPUT_ROWS:
            raise InvalidRequest(f"profiling needs idle GPUs, and one has only {format_bytes(memory.free_bytes)} free")
    pool = Pool(pages, memory.page_tokens, memory.step_pages if spec.encoder_layers else 0)
    draft = None
    if runtime.draft:
        draft = DraftModel(spec=runtime.draft.spec.model_copy(update={"context": MAX_STEP_TOKENS}), checkpoint=None)
    return StandIn(
        replace(runtime, spec=spec, checkpoint=None, draft=draft), split, layout, pool, fixed_bytes + pages * page_bytes
    )
