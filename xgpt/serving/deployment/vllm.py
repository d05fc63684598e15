"""Plans for vLLM: fixes what it has no choice of, and words a schedule as its command line."""

import json
import shlex
from pathlib import Path
from typing import NamedTuple

from xgpt.core.errors import InvalidRequest
from xgpt.core.layout import place
from xgpt.core.model import ModelSpec
from xgpt.core.settings import Settings
from xgpt.planning.costs.sheet import Sheet
from xgpt.planning.search.planner import Plan

_FOREIGN_PINS = ("encode_batch", "decode_iterations", "micro_batches")
# vLLM refuses to start unless its pool holds one request of the full context, and its pool may be smaller than ours.
_SURE_POOL_SHARE = 0.8


def pinned_for_vllm(settings: Settings, spec: ModelSpec) -> Settings:
    """Returns the settings with vLLM's only policy. Raises `InvalidRequest` for anything that vLLM cannot do."""
    if spec.encoder_layers:
        raise InvalidRequest("--emit vllm is for decoder-only models, and this one has an encoder")
    if settings.policy not in (None, "chunked"):
        raise InvalidRequest(f"vLLM has only the policy chunked, not {settings.policy}")
    for name in _FOREIGN_PINS:
        if getattr(settings, name):
            raise InvalidRequest(f"vLLM has no --{name.replace('_', '-')}")
    if settings.parallel_devices:
        raise InvalidRequest(f"in vLLM all stages have the same degree, so write --tp {settings.degree}")
    if (settings.decode_batch or 0) > (settings.step_tokens or float("inf")):
        raise InvalidRequest("vLLM needs at least as many --step-tokens as the --decode-batch has requests")
    if settings.quantization in ("int8", "int4"):
        raise InvalidRequest(
            f"vLLM does not round weights to {settings.quantization} on loading; "
            "name a checkpoint that is already quantized, or give --quantization fp8"
        )
    if settings.draft and not settings.draft_tokens:
        raise InvalidRequest("vLLM proposes a fixed number of tokens, so --draft needs --draft-tokens")
    pins: dict[str, object] = {"policy": "chunked", "draft_tokens": settings.draft_tokens or 0}
    if settings.draft_tokens:
        if (settings.stages or 1) > 1:
            raise InvalidRequest(
                "speculation is not planned for vLLM's pipelines; leave out --stages or --draft-tokens"
            )
        pins["stages"] = 1
    return settings.model_copy(update=pins)


class Command(NamedTuple):
    """Holds a command line for a shell, and the number of servers that run it behind one load balancer."""

    line: str
    servers: int


def _model_argument(model: str) -> str:
    """Returns the folder in place of a config.json, and never something that would be taken for a flag."""
    name = str(Path(model).parent) if model.endswith(".json") else model
    return f"./{name}" if name.startswith("-") else name


def command_for(plan: Plan, settings: Settings, sheet: Sheet) -> Command:
    """Returns the command that runs the plan's schedule. Even vLLM's defaults are given, since they change."""
    schedule = plan.best.schedule
    spec = plan.problem.memory.spec
    # Given several replicas of a mixture, vLLM always divides the experts. Independent ones must be separate servers.
    is_one_server = settings.enable_expert_parallel or (not spec.experts and schedule.workers <= sheet.machine_devices)
    servers = 1 if is_one_server else schedule.replicas
    sure_tokens = max(
        int(_SURE_POOL_SHARE * plan.best.pool.max_request_tokens), plan.problem.workload.max_request_tokens + 1
    )
    values: dict[str, object] = {
        "revision": settings.revision,
        "dtype": settings.dtype if settings.dtype != "auto" else None,
        "quantization": settings.quantization,
        "kv-cache-dtype": "fp8" if settings.kv_cache_dtype == "fp8" else None,
        "tensor-parallel-size": schedule.stages[0].tp,
        "pipeline-parallel-size": len(schedule.stages) if len(schedule.stages) > 1 else None,
        "data-parallel-size": schedule.replicas if servers < schedule.replicas else None,
        "distributed-executor-backend": "ray" if schedule.workers // servers > sheet.machine_devices else None,
        "max-num-seqs": schedule.decode_batch,
        "max-num-batched-tokens": schedule.step_tokens,
        "max-model-len": min(spec.context, sure_tokens),
        "block-size": sheet.page_tokens,
        "gpu-memory-utilization": sheet.memory_share,
        "kv-cache-memory-bytes": _kv_bytes(plan) if settings.kv_memory else None,
        "speculative-config": _speculative_config(settings, schedule.draft_tokens),
    }
    words = ["vllm", "serve", _model_argument(settings.model)]
    words += [word for flag, value in values.items() if value is not None for word in (f"--{flag}", str(value))]
    words.append("--no-enable-prefix-caching" if settings.no_prefix_cache else "--enable-prefix-caching")
    if settings.enable_expert_parallel:
        words.append("--enable-expert-parallel")
    layers = [stage.layers for stage in schedule.stages]
    partition = f"VLLM_PP_LAYER_PARTITION={','.join(map(str, layers))} " if len(set(layers)) > 1 else ""
    return Command(partition + shlex.join(words), servers)


def _kv_bytes(plan: Plan) -> int:
    memory = plan.problem.memory
    return max(memory.kv_bytes(part, plan.best.pool) for part in place(memory.spec, plan.best.schedule))


def _speculative_config(settings: Settings, draft_tokens: int) -> str | None:
    if not draft_tokens:
        return None
    proposer: dict[str, object] = {"method": "ngram"}
    if settings.draft:
        proposer = {"method": "draft_model", "model": _model_argument(settings.draft)}
    return json.dumps(proposer | {"num_speculative_tokens": draft_tokens})
