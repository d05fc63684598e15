"""Finds and checks the tensors of a quantized module in a Hugging Face checkpoint, and derives its format."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from xgpt.checkpoints.quantization_config import PackedLayout, Scheme
from xgpt.checkpoints.stored import StoredTensor
from xgpt.core.errors import InvalidRequest
from xgpt.core.formats import LINE, MXFP4, DType, WeightFormat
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
    has_packed_zeros: bool  # its zero points fill 32-bit words, as opposed to being signed numbers of their own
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
    stored: Mapping[str, StoredTensor], scheme: Scheme, module: str, shape: tuple[int, int], stack: int | None = None
) -> PackedModule | None:
    """Returns the module with this name and (outputs, inputs), or None if it is not stored quantized.

    `stack` is the number of experts, if the module holds them all. Raises `InvalidRequest` if its tensors do not fit.
    """
    if scheme.layout == "mxfp4":
        return _find_mxfp4(stored, module, shape, stack) if stack else None
    if stack:
        if module in stored and stored[module].dtype not in (None, *_FLOAT_TYPES):
            raise InvalidRequest(f"{stored[module].file}: quantized experts must be stored one by one, unlike {module}")
        return None
    names = {}
    for key, suffixes in (_GPTQ_NAMES if scheme.is_by_input else _OTHER_NAMES).items():
        if name := next((f"{module}.{suffix}" for suffix in suffixes if f"{module}.{suffix}" in stored), None):
            names[key] = name
    tensors = {key: stored[name] for key, name in names.items()}
    if "codes" not in names or (names["codes"].endswith(".weight") and _holds_floats(tensors)):
        return None
    for key in ("scales", "zeros") if scheme.is_by_input else ("scales",):
        if key not in names:
            raise InvalidRequest(f"{tensors['codes'].file}: the quantized {module} lacks its {key}")

    scheme = _with_groups(_with_codes(scheme, names["codes"], tensors["codes"], shape[1]), tensors, shape)
    allowed_shapes = _allowed_shapes(scheme, shape)
    # Older versions of compressed-tensors do not pack the zero points, even where they pack the codes.
    has_packed_zeros = scheme.is_by_input or (
        scheme.layout == "words" and scheme.has_zeros and tensors["zeros"].shape == allowed_shapes["zeros"][0]
    )
    allowed_types = {"codes": ["I8", "F8_E4M3"] if scheme.layout == "bytes" else ["I32"]}
    if has_packed_zeros:
        allowed_types["zeros"] = ["I32"]
    for key, tensor in tensors.items():
        what = f"{tensor.file}: tensor {names[key]}"
        if tensor.dtype and tensor.dtype not in allowed_types.get(key, [tensor.dtype]):
            raise InvalidRequest(f"{what} has the unsupported type {tensor.dtype}")
        if tensor.shape not in allowed_shapes[key]:
            raise InvalidRequest(f"{what} has the shape {tensor.shape}, but the config needs {allowed_shapes[key][0]}")
    format = scheme_format(scheme, _FLOAT_TYPES.get(tensors["scales"].dtype, "float16"))
    return PackedModule(module, shape, scheme.layout, format, scheme.block_rows, has_packed_zeros, names)


def _find_mxfp4(
    stored: Mapping[str, StoredTensor], module: str, shape: tuple[int, int], stack: int
) -> PackedModule | None:
    names = {"codes": f"{module}_blocks", "scales": f"{module}_scales"}
    if names["codes"] not in stored:
        return None
    file = stored[names["codes"]].file
    scales_shape = (stack, shape[0], ceil_div(shape[1], MXFP4.group))
    for name, needed in zip(names.values(), ((*scales_shape, MXFP4.group // 2), scales_shape), strict=True):
        if name not in stored:
            raise InvalidRequest(f"{file}: the quantized {module} lacks its scales")
        if stored[name].dtype not in (None, "U8"):
            raise InvalidRequest(f"{file}: tensor {name} has the unsupported type {stored[name].dtype}")
        if stored[name].shape != needed:
            raise InvalidRequest(
                f"{file}: tensor {name} has the shape {stored[name].shape}, but the config needs {needed}"
            )
    return PackedModule(module, shape, "mxfp4", MXFP4, 1, False, names)


def _holds_floats(tensors: Mapping[str, StoredTensor]) -> bool:
    """Returns whether a module's "weight" is not quantized. Only safetensors files tell its type."""
    dtype = tensors["codes"].dtype
    return dtype in _FLOAT_TYPES if dtype else "scales" not in tensors


def _with_codes(scheme: Scheme, name: str, codes: StoredTensor, inputs: int) -> Scheme:
    """Adjusts the checkpoint's scheme to one module's codes, since a config may treat each module differently."""
    rows, columns = (*codes.shape, 0, 0)[:2]
    if scheme.layout == "awq":
        return scheme
    if scheme.is_by_input:
        return replace(scheme, bits=_bits(rows, inputs, scheme.bits))
    if name.endswith(".weight_packed"):
        bits = _bits(columns, inputs, scheme.bits)
        return replace(scheme, label="compressed", layout="words", bits=bits, is_float=False)
    is_float = codes.dtype == "F8_E4M3" if codes.dtype else scheme.is_float
    return replace(scheme, label="fp8" if is_float else "compressed", layout="bytes", bits=8, is_float=is_float)


def _with_groups(scheme: Scheme, tensors: Mapping[str, StoredTensor], shape: tuple[int, int]) -> Scheme:
    """Adjusts the scheme to the shape of one module's scales, and to the other tensors that it has."""
    outputs, inputs = shape
    scale_rows, groups = (*tensors["scales"].shape, 1, 1)[:2]
    if scheme.is_by_input:
        groups = scale_rows
    else:
        scheme = replace(scheme, reordered="groups" in tensors)
        if scale_rows != ceil_div(outputs, scheme.block_rows):
            scheme = replace(scheme, block_rows=outputs if scale_rows == 1 else 1)
    if groups == 1:
        scheme = replace(scheme, group=0, reordered=False)
    elif groups and inputs % (groups * LINE) == 0 and groups != ceil_div(inputs, scheme.group or inputs):
        scheme = replace(scheme, group=inputs // groups)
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
    if scheme.is_by_input:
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
