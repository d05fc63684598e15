"""Understands vLLM's settings: each one is translated, ignored with a note, or refused with what to write instead."""

import logging
from collections.abc import Mapping
from typing import Any

from xgpt.core.errors import InvalidRequest

log = logging.getLogger(__name__)

# These mean the same as one of xgpt's own.
RENAMED = {
    "tensor_parallel_size": "tp",
    "pipeline_parallel_size": "stages",
    "data_parallel_size": "replicas",
    "max_num_seqs": "decode_batch",
    "no_enable_prefix_caching": "no_prefix_cache",
}
# These ask for what happens anyway. Each comes with the reason.
NEEDLESS = {
    "enable_auto_tool_choice": "tools always work",
    "tool_call_parser": "the format of tool calls is recognized from the chat template",
    "enable_chunked_prefill": "the planner chooses how prompts are encoded",
    "enable_prompt_tokens_details": "cached tokens are always reported",
    "enforce_eager": "CUDA graphs are used only if they pass their self-check; XGPT_CUDA_GRAPHS=0 turns them off",
    "trust_remote_code": "xgpt runs no code of a checkpoint, and has its own for the families that it supports",
    "disable_log_requests": "requests are never logged",
    "disable_log_stats": "statistics go only to /metrics",
    "swap_space": "a preempted request is recomputed",
}
# These have no equal. Each comes with what to do instead.
UNSUPPORTED = {
    "gpu_memory_utilization": "write --kv-memory SIZE to limit each worker's KV pool, which else takes what is free",
    "kv_cache_memory_bytes": "write --kv-memory SIZE",
    "max_num_batched_tokens": "write --policy chunked --step-tokens N, or leave it out and let the planner choose",
    "speculative_config": "write --draft MODEL and --draft-tokens K; lookup in the prompt needs no flag",
    "distributed_executor_backend": "write --ray ADDRESS for several machines, and leave it out for one",
    "download_dir": "set the environment variable HF_HUB_CACHE",
    "tokenizer": "put the tokenizer's files into the model's folder",
    "seed": "give each request a seed",
    "block_size": "each backend has its own page size, so leave it out",
    "enable_lora": "merge the adapter into the checkpoint",
    "override_generation_config": "edit generation_config.json, and give --generation-config",
}
SWITCHES = {
    *("no_enable_prefix_caching", "enable_prefix_caching", "enable_auto_tool_choice", "enable_chunked_prefill"),
    *(
        "enable_prompt_tokens_details",
        "enforce_eager",
        "trust_remote_code",
        "disable_log_requests",
        "disable_log_stats",
    ),
    "enable_lora",
}
NAMES = (*RENAMED, *NEEDLESS, *UNSUPPORTED, "enable_prefix_caching", "reasoning_parser")

_DTYPES = {"half": "float16", "float": "float32"}
_CHECKPOINT_QUANTIZATIONS = ("awq", "awq_marlin", "gptq", "gptq_marlin", "compressed-tensors", "gguf")


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def translated(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Returns the settings with xgpt's own in place of vLLM's. Raises `InvalidRequest` for one that has no equal."""
    own: dict[str, Any] = {}
    given_as: dict[str, str] = {}
    for name, value in settings.items():
        if name in UNSUPPORTED:
            raise InvalidRequest(f"{flag_of(name)} is vLLM's, and xgpt has no such setting: {UNSUPPORTED[name]}")
        if name in NEEDLESS:
            log.info("%s is not needed: %s", flag_of(name), NEEDLESS[name])
        elif name == "quantization" and value in _CHECKPOINT_QUANTIZATIONS:
            log.info("--quantization %s is not needed: a checkpoint's own format is recognized", value)
        else:
            own_name, own_value = _own_setting(name, value)
            if str(own.setdefault(own_name, own_value)) != str(own_value):
                raise InvalidRequest(f"{flag_of(given_as[own_name])} and {flag_of(name)} contradict each other")
            given_as[own_name] = name
    return own


def _own_setting(name: str, value: Any) -> tuple[str, Any]:
    if name == "reasoning_parser":  # which parser does not matter, as the chat template tells the format
        return "separate_reasoning", bool(value)
    if name == "enable_prefix_caching":
        return "no_prefix_cache", not value
    if name == "dtype" and isinstance(value, str):
        return name, _DTYPES.get(value, value)
    if name == "kv_cache_dtype" and value in ("fp8_e4m3", "fp8_e5m2"):
        return name, "fp8"
    return RENAMED.get(name, name), value
