"""Reads the `quantization_config` of a Hugging Face checkpoint, and refuses what xgpt cannot run."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

from xgpt.core.errors import InvalidRequest
from xgpt.core.formats import LINE

# How codes are stored: in AWQ's or GPTQ's words, as rows of 32-bit words, a byte each, or in MXFP4's blocks.
PackedLayout = Literal["awq", "gptq", "gptq_v2", "words", "bytes", "mxfp4"]

_METHODS = ("awq", "gptq", "compressed-tensors", "fp8", "fbgemm_fp8", "mxfp4")
_COMPRESSED_FORMATS = ("pack-quantized", "int-quantized", "float-quantized", "naive-quantized", "mixed-precision")


@dataclass(frozen=True)
class Scheme:
    """Says how a checkpoint's modules are quantized. Where a module's own tensors say otherwise, they count."""

    label: str  # begins the names of its formats
    layout: PackedLayout
    bits: int
    group: int = 0  # 0 means a whole row
    block_rows: int = 1  # the outputs that share a scale, if scales are for blocks
    is_float: bool = False
    has_zeros: bool = False
    reordered: bool = False
    has_output_head: bool = False  # whether the output head is quantized too

    @property
    def is_by_input(self) -> bool:
        """Returns whether the first axis of a module's tensors runs along its inputs."""
        return self.layout in ("awq", "gptq", "gptq_v2")


def read_scheme(config: dict[str, Any]) -> Scheme | None:
    """Returns the scheme that a config.json names, or None if the checkpoint holds floats."""
    settings = config.get("quantization_config")
    if not settings:
        return None
    method = str(settings["quant_method"]).lower()
    if method not in _METHODS:
        raise InvalidRequest(f"checkpoints quantized with {method} are not supported ({', '.join(_METHODS)} are)")
    if method == "compressed-tensors":
        return _compressed_tensors_scheme(settings)
    if method == "mxfp4":
        return Scheme("MXFP4", "mxfp4", 4, LINE)
    if method.endswith("fp8"):
        _require(settings.get("fmt") or "e4m3", ["e4m3"], "the FP8 format")
        block_rows, group = settings.get("weight_block_size") or (1, 0)
        return Scheme("fp8", "bytes", 8, _group_size(group), block_rows, is_float=True)

    stored_as = settings.get("checkpoint_format") or settings.get("format") or settings.get("version")
    layout: PackedLayout
    if method == "awq":
        _require(str(stored_as or "gemm").lower().removeprefix("awqlinearversion."), ["gemm"], "AWQ's version")
        _require(settings.get("bits", 4), [4], "the number of bits")
        layout = "awq"
    else:
        _require(stored_as or "gptq", ["gptq", "gptq_v2"], "GPTQ's format")
        _require(settings["bits"], [4, 8], "the number of bits")
        _require(settings.get("pack_dtype") or "int32", ["int32"], "pack_dtype")
        _require(settings.get("rotation"), [None], "rotation")
        layout = "gptq_v2" if stored_as == "gptq_v2" else "gptq"
    group = _group_size(settings.get("group_size", 128))
    return Scheme(
        method.upper(),
        layout,
        settings.get("bits", 4),
        group,
        has_zeros=True,
        reordered=bool(group and settings.get("desc_act") and not settings.get("static_groups")),
        has_output_head=bool(settings.get("lm_head")),
    )


def _compressed_tensors_scheme(settings: dict[str, Any]) -> Scheme | None:
    if (settings.get("sparsity_config") or {}).get("format", "dense") != "dense":
        raise InvalidRequest("sparse compressed-tensors checkpoints are not supported")
    if (settings.get("transform_config") or {}).get("config_groups"):
        raise InvalidRequest("compressed-tensors checkpoints with transforms are not supported")
    groups = [group for group in (settings.get("config_groups") or {}).values() if group.get("weights")]
    if not groups:  # only the KV cache or the activations are quantized
        return None
    schemes = [_group_scheme(group, settings) for group in groups]
    return max(schemes, key=lambda scheme: scheme.bits)  # a plan without the weights errs on the large side


def _group_scheme(config_group: dict[str, Any], settings: dict[str, Any]) -> Scheme:
    weights = config_group["weights"]
    stored_as = config_group.get("format") or settings["format"]
    _require(stored_as, _COMPRESSED_FORMATS, "the compressed-tensors format")
    is_float = weights.get("type") == "float"
    is_packed = stored_as == "pack-quantized"
    _require(weights["num_bits"], [4, 8] if is_packed else [8], "the number of bits")
    block_rows, group = 1, weights.get("group_size") or 0
    if block := weights.get("block_structure"):
        block_rows, group = map(int, re.findall(r"\d+", str(block)))  # a list, or text such as "128x128"
    return Scheme(
        "fp8" if is_float else "compressed",
        "words" if is_packed else "bytes",
        weights["num_bits"],
        _group_size(group),
        block_rows,
        is_float=is_float,
        has_zeros=not weights.get("symmetric", True),
        reordered=weights.get("actorder") in (True, "group", "dynamic"),
        has_output_head="lm_head" not in (settings.get("ignore") or ()),
    )


def _require(value: object, supported: Sequence[object], what: str) -> None:
    if value not in supported:
        others = " or ".join(str(choice) for choice in supported if choice is not None)
        raise InvalidRequest(f"{what} {value!r} is not supported" + (f" ({others} is)" if others else ""))


def _group_size(size: int) -> int:
    """Returns a group's size, with 0 for a whole row, which configs write as -1."""
    if size > 0 and size % LINE:
        raise InvalidRequest(f"groups of {size} weights are not supported; the size must be a multiple of {LINE}")
    return max(size, 0)
