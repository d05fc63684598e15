"""Carries one engine's traits over to another device, for sheets that have no timings of that engine."""

from xgpt.planning.costs.sheet import Sheet, read_cluster

_BEST_VLLM_SHEET = "rtxpro6000"  # it has been held against whole runs of vLLM
# These constants follow from an engine's host code and from how its kernels are built, more than from the device.
_ENGINE_CONSTANTS = (
    "step_s",
    "request_s",
    "attention_s",
    "hidden_s",
    "prompt_passes",
    "row_tokens",
    "mixed_queries",
    "expert_speed",
)


def with_engine_of(sheet: Sheet, donor: Sheet) -> Sheet:
    """Returns `sheet` under the donor's engine. Attention reaches the same share of the matrices' rates as there."""
    own, donated = sheet.compute, donor.compute
    constants = {name: getattr(donated, name) for name in _ENGINE_CONSTANTS} | {
        "attention_flops": own.flops * donated.attention_flops / donated.flops,
        "kv_bytes_per_s": own.weight_bytes_per_s * donated.kv_bytes_per_s / donated.weight_bytes_per_s,
    }
    traits = {name: getattr(donor, name) for name in ("engine", "page_tokens", "memory_share", "plans_ahead")}
    return sheet.model_copy(update=traits | {"compute": own.model_copy(update=constants)})


def under_vllm(sheet: Sheet) -> Sheet:
    """Returns the sheet itself if it assumes vLLM, and else an estimate of the same device under vLLM."""
    if sheet.engine.lower().startswith("vllm"):
        return sheet
    return with_engine_of(sheet, read_cluster(_BEST_VLLM_SHEET)).model_copy(update={"basis": "estimated"})
