"""Finds and checks the tensors of a quantized module in a Hugging Face checkpoint, and derives its format."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from xgpt.checkpoints.quantization_config import PackedLayout, Scheme, check_group
from xgpt.checkpoints.stored import StoredTensor
from xgpt.core.errors import InvalidRequest
from xgpt.core.formats import DType, WeightFormat
from xgpt.core.units import ceil_div

_GPTQ_NAMES = {"codes": ["qweight"], "scales": ["scales"], "zeros": ["qzeros"], "groups": ["g_idx"]}
_OTHER_NAMES = {
    "codes": ["weight_packed", "weight"],
    "scales": ["weight_scale", "weight_scale_inv"],  # in spite of its name, the second multiplies too
    "zeros": ["weight_zero_point"],
    "groups": ["weight_g_idx"],
}
_FLOAT_TYPES: dict[str | None, DType] = {"F16": "float16", "BF16": "bfloat16", "F32": "float32"}


@dataclass(frozen=True)
class PackedModule:
    """Says how a checkpoint stores one quantized matrix."""

    name: str
    shape: tuple[int, int]  # outputs and inputs
    layout: PackedLayout
    format: WeightFormat
    block_rows: int  # the number of outputs that share a row of scales
    # The stored names of its "codes" and "scales", and of any "zeros" and "groups", which is each input's group.
    tensors: Mapping[str, str]


def scheme_format(scheme: Scheme, scale_type: DType = "float16") -> WeightFormat:
    name = scheme.label if scheme.is_float else f"{scheme.label} int{scheme.bits}"
    return WeightFormat.parse(
        {
            "name": f"{name} g{scheme.group}" if scheme.group else name,
            "bits": scheme.bits,
            "group": scheme.group,
            "scale_type": scale_type,
            "offset": "zero" if scheme.has_zeros else None,
            "codes": "float8" if scheme.is_float else "integer",
            "reordered": scheme.reordered,
        }
    )


def find_packed(
    stored: Mapping[str, StoredTensor], scheme: Scheme, module: str, shape: tuple[int, int]
) -> PackedModule | None:
    """Returns the module with this name and (outputs, inputs), or None if it is not stored quantized.

    Raises `InvalidRequest` if its tensors do not fit that shape.
    """
    is_by_input = scheme.layout in ("awq", "gptq", "gptq_v2")  # the tensors' first axis runs along the inputs
    names = {}
    for key, suffixes in (_GPTQ_NAMES if is_by_input else _OTHER_NAMES).items():
        if name := next((f"{module}.{suffix}" for suffix in suffixes if f"{module}.{suffix}" in stored), None):
            names[key] = name
    codes = stored.get(names.get("codes", ""))
    if (
        not codes
        or codes.dtype in _FLOAT_TYPES
        or (names["codes"].endswith(".weight") and not codes.dtype and "scales" not in names)
    ):
        return None
    for key in ("scales", "zeros") if is_by_input else ("scales",):
        if key not in names:
            raise InvalidRequest(f"{codes.file}: the quantized {module} lacks its {key}")

    tensors = {key: stored[name] for key, name in names.items()}
    scheme = _module_scheme(scheme, names["codes"], tensors, shape)
    if "groups" in names and not is_by_input:
        scheme = replace(scheme, reordered=True)
    for key, allowed in _allowed_shapes(scheme, shape).items():
        if key in tensors and tensors[key].shape not in allowed:
            found = f"{tensors[key].file}: tensor {names[key]} has the shape {tensors[key].shape}"
            raise InvalidRequest(f"{found}, but the config needs {allowed[0]}")
    format = scheme_format(scheme, _FLOAT_TYPES.get(tensors["scales"].dtype, "float16"))
    return PackedModule(module, shape, scheme.layout, format, scheme.block_rows, names)


def _module_scheme(
    scheme: Scheme, codes_name: str, tensors: Mapping[str, StoredTensor], shape: tuple[int, int]
) -> Scheme:
    """Adjusts the checkpoint's scheme to one module's tensors, since a config may treat each module differently."""
    outputs, inputs = shape
    codes = tensors["codes"]
    scale_rows, groups = (*tensors["scales"].shape, 1, 1)[:2]
    code_rows, code_columns = (*codes.shape, 0, 0)[:2]
    if scheme.layout in ("awq", "gptq", "gptq_v2"):
        groups = scale_rows
        allowed_types = ["I32"]
        if scheme.layout != "awq":
            scheme = replace(scheme, bits=_bits(code_rows, inputs, scheme.bits))
    elif codes_name.endswith(".weight_packed"):
        allowed_types = ["I32"]
        scheme = replace(scheme, label="compressed", layout="words", is_float=False, block_rows=1)
        scheme = replace(scheme, bits=_bits(code_columns, inputs, scheme.bits))
    else:
        allowed_types = ["I8", "F8_E4M3"]
        is_float = codes.dtype == "F8_E4M3" if codes.dtype else scheme.is_float
        scheme = replace(scheme, label="fp8" if is_float else "compressed", layout="bytes", bits=8, is_float=is_float)
    if codes.dtype and codes.dtype not in allowed_types:
        raise InvalidRequest(f"{codes.file}: tensor {codes_name} has the unsupported type {codes.dtype}")

    if scheme.layout in ("words", "bytes") and scale_rows != ceil_div(outputs, scheme.block_rows):
        scheme = replace(scheme, block_rows=outputs if scale_rows == 1 else 1)
    if groups == 1:
        scheme = replace(scheme, group=0, reordered=False)
    elif groups and inputs % groups == 0 and groups != ceil_div(inputs, scheme.group or inputs):
        scheme = replace(scheme, group=check_group(inputs // groups))
    return replace(scheme, has_zeros="zeros" in tensors and not scheme.is_float)


def _bits(words: int, inputs: int, default: int) -> int:
    """Returns the width at which this many codes fill that many 32-bit words."""
    return next((bits for bits in (default, 4, 8) if words == ceil_div(inputs * bits, 32)), default)


def _allowed_shapes(scheme: Scheme, shape: tuple[int, int]) -> dict[str, list[tuple[int, ...]]]:
    """Returns the shapes that each of a module's tensors may have, the usual one first."""
    outputs, inputs = shape
    groups = ceil_div(inputs, scheme.group or inputs)
    output_words = ceil_div(outputs * scheme.bits, 32)
    input_words = ceil_div(inputs * scheme.bits, 32)
    shapes: dict[str, list[tuple[int, ...]]] = {"groups": [(inputs,)]}
    if scheme.layout in ("awq", "gptq", "gptq_v2"):
        codes = (inputs, output_words) if scheme.layout == "awq" else (input_words, outputs)
        return shapes | {"codes": [codes], "scales": [(groups, outputs)], "zeros": [(groups, output_words)]}
    scale_rows = ceil_div(outputs, scheme.block_rows)
    scales: list[tuple[int, ...]] = [(scale_rows, groups)]
    if groups == 1:
        scales += [(scale_rows,), ()]
    if scheme.layout == "words":
        return shapes | {
            "codes": [(outputs, input_words)],
            "scales": scales,
            "zeros": [(output_words, groups), *scales],
        }
    return shapes | {"codes": [shape], "scales": scales, "zeros": scales}
