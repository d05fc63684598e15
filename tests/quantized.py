"""Quantized formats, matrices and inputs that several tests share."""

from dataclasses import replace

import gguf
import numpy as np
import torch

from tests.support import save_gguf, tiny_gguf, tiny_spec
from xgpt.checkpoints.gguf.architectures import NAMING
from xgpt.checkpoints.gguf.formats import NATIVE_FORMATS
from xgpt.core.formats import FLOAT8_ROWS, WeightFormat, rounded_format
from xgpt.core.tensors import tensors, whole
from xgpt.stages.backends.quantized import QuantizedMatrix, consecutive, random_matrix

FORMATS = NATIVE_FORMATS | {
    format.name: format
    for format in (
        *(rounded_format(bits) for bits in (4, 6, 8)),
        FLOAT8_ROWS,
        WeightFormat(name="fp8 blocks", bits=8, group=128, scale_type="bfloat16", codes="float8"),
        WeightFormat(name="fp8 reordered", bits=8, group=64, codes="float8", reordered=True),
        WeightFormat(name="zero points", bits=4, group=128, offset="zero"),
        WeightFormat(name="desc_act", bits=4, group=64, offset="zero", reordered=True),
        WeightFormat(name="8 bits with zero points", bits=8, group=96, offset="zero", scale_type="float32"),
        WeightFormat(name="8 bits by row", bits=8, group=0, scale_type="bfloat16"),
    )
}


def exact_inputs(rows, inputs):
    """Returns inputs that rounding to 8 bits by each span's largest leaves as they are: most are of that size."""
    generator = torch.Generator().manual_seed(0)
    x = torch.randint(-127, 128, (rows, inputs), generator=generator).float()
    is_largest = (torch.rand(rows, inputs, generator=generator) < 0.8) | (torch.arange(inputs) >= inputs - 4)
    return x.where(~is_largest, 127 * (2.0 * (x > 0) - 1)) / 128


def rounded_inputs(backend, matrix, x):
    """Returns the inputs as the kernels round them for this matrix, by multiplying them with an identity matrix."""
    format = matrix.format
    if format.codes == "float8":
        return x
    bits = 8 if format.codes in ("iq4", "float4") else format.bits
    columns = matrix.columns
    codes = (2 ** (bits - 1) + torch.eye(columns)).byte()
    field = consecutive(columns, 8)._replace(width=bits)
    plain = WeightFormat(name="identity", bits=bits, group=0)
    identity = QuantizedMatrix(plain, matrix.inputs, codes, (field,), torch.ones(columns, 1).half(), order=matrix.order)
    return backend.linear([identity])(x) @ identity.dequantize()


def extreme_case(format, inputs=512):
    """Returns a matrix whose rows are all at their lowest code, all at their highest, or mixed, and inputs likewise."""
    matrix = random_matrix(format, 32, inputs)
    data = matrix.data.clone()
    data[0::4], data[1::4] = (0x7E, 0xFE) if format.codes == "float8" else (0, 0xFF)
    x = torch.stack([torch.ones(inputs), -torch.ones(inputs), *matrix[:7].dequantize().sign()])
    return replace(matrix, data=data), x


def assert_product(actual, x, weights, tolerance=3e-4):
    """The tolerance is relative to the size that a sum of so many products typically has."""
    scale = x.norm(dim=1)[:, None] * weights.square().mean(1).sqrt()
    expected = x.double() @ weights.double().T
    assert ((actual - expected).abs() <= tolerance * (5 * scale + expected.abs())).all()


# The bytes of a block that begin a float16, for each GGUF type whose blocks the tests make up.
_HALVES = {
    "Q4_1": [0, 2],
    "Q5_1": [0, 2],
    "Q4_K": [0, 2],
    "Q5_K": [0, 2],
    "Q6_K": [208],
    "Q2_K": [80, 82],
    "Q3_K": [108],
}


def random_blocks(type_name, outputs, inputs, seed=0):
    """Returns rows of random GGUF blocks, which use every bit of the format. Their weights are about 0.04 in size."""
    kind = gguf.GGMLQuantizationType[type_name]
    block_weights, block_bytes = gguf.GGML_QUANT_SIZES[kind]
    generator = np.random.default_rng(seed)
    blocks = generator.integers(256, size=(outputs, inputs // block_weights, block_bytes), dtype=np.uint8)
    if type_name == "MXFP4":
        blocks[..., 0] = 120 + blocks[..., 0] % 3
        return blocks.reshape(outputs, -1)
    halves = blocks.view(np.float16)
    places = [start // 2 for start in _HALVES.get(type_name, [0])]
    halves[..., places] = generator.uniform(0.5, 1, (*blocks.shape[:2], len(places))) * generator.choice(
        [-1, 1], (*blocks.shape[:2], 1)
    )
    rows = blocks.reshape(outputs, -1)
    halves[..., places] *= 0.04 / gguf.dequantize(rows, kind).std()
    return rows


# As in a Q4_K_M file, types differ within one attention block and from layer to layer. The last are not native.
MIXED_TYPES = {
    "token_embd": ["Q6_K"],
    "attn_q": ["Q4_K", "Q4_0", "Q5_K", "F16"],
    "attn_k": ["Q4_K", "Q4_0", "IQ4_XS", "Q8_0"],
    "attn_v": ["Q6_K", "Q4_0", "Q5_1", "Q8_0"],
    "attn_output": ["Q5_0", "Q4_1", "IQ4_NL", "Q8_0"],
    "ffn_gate": ["Q4_K", "Q4_0", "Q5_K", "Q3_K"],
    "ffn_up": ["Q4_K", "Q6_K", "Q5_K", "Q3_K"],
    "ffn_down": ["Q6_K", "Q4_K", "Q5_0", "Q2_K"],
}
MIXED_SIZES = {
    "hidden_size": 256,
    "intermediate_size": 768,
    "num_attention_heads": 4,
    "head_dim": 24,
    "tie_word_embeddings": True,
}


def write_mixed_gguf(path, **writer_options):
    """Writes a random Llama with `MIXED_TYPES`, whose attention's width, 96, is no multiple of 256."""
    spec = tiny_spec(**MIXED_SIZES)
    writer = tiny_gguf(path, sizes=MIXED_SIZES, **writer_options)
    for seed, (role, layer, piece) in enumerate(tensors(spec, whole(spec))):
        module = NAMING.names[role.removesuffix(".weight")].format(layer)
        if len(piece.shape) == 1:
            writer.add_tensor(
                f"{module}.weight", np.random.default_rng(seed).uniform(0.5, 1, piece.shape).astype(np.float32)
            )
        elif (type_name := MIXED_TYPES[module.rpartition(".")[2]][layer or 0]) == "F16":
            writer.add_tensor(
                f"{module}.weight", np.random.default_rng(seed).normal(0, 0.04, piece.shape).astype(np.float16)
            )
        else:
            blocks = random_blocks(type_name, *piece.shape, seed)
            writer.add_tensor(f"{module}.weight", blocks, raw_dtype=gguf.GGMLQuantizationType[type_name])
    writer.add_vocab_size(spec.vocabulary)
    save_gguf(writer, {})
    return path
