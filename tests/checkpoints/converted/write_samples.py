"""Has llama.cpp's own converter write a tiny GGUF file of each family. Its one argument is llama.cpp's source folder.

Run it from the repository's root as `python -m tests.checkpoints.converted.write_samples FOLDER`. The samples were
written by the llama.cpp of llama-cpp-python 0.3.38. They hold random numbers, which the tests draw again.
"""

import lzma
import subprocess
import sys
import tempfile
import zlib
from pathlib import Path

import numpy as np
import torch
from safetensors.torch import load_file, save_file
from transformers.integrations.mxfp4 import convert_moe_packed_tensors

from tests.families import FAMILIES, random_model
from tests.support import edit_json, save_tokenizer

FOLDER = Path(__file__).parent
_SIZES = {"hidden_size": 32, "num_attention_heads": 4, "num_key_value_heads": 2, "num_hidden_layers": 2}
_SIZES |= {"intermediate_size": 32, "head_dim": 8}
_EXPERTS = {"num_experts": 4, "moe_intermediate_size": 12, "mlp_only_layers": [], "decoder_sparse_step": 1}

# Where llama.cpp has a constant in place of a field of the config, the field has that value.
SAMPLES = {
    "mixtral": {"num_local_experts": 3},
    "qwen2_moe": _EXPERTS,
    "qwen3_moe": _EXPERTS,
    "gpt_oss": {"num_local_experts": 4},
    "gemma2": {"query_pre_attn_scalar": 8},
    "gemma3_text": {"query_pre_attn_scalar": 8, "num_hidden_layers": 6, "layer_types": None, "intermediate_size": 8},
    "phi3": {
        "rope_parameters": FAMILIES["phi3"][1]["rope_parameters"] | {"partial_rotary_factor": 0.75},
        "original_max_position_embeddings": 48,
        "max_position_embeddings": 4096,
    },
    "granite": {},
    "smollm3": {"num_hidden_layers": 4, "no_rope_layer_interval": 4, "intermediate_size": 8},
    "olmo2": {},
    "ministral3": {},
}

# The samples have no tokenizer, so the converter's step that writes one is replaced.
_CONVERT = """
import runpy, sys
import conversion
conversion.load_all_models()
for model in conversion.ModelBase._model_classes[conversion.ModelType.TEXT].values():
    model.set_vocab = lambda self: self.gguf_writer.add_tokenizer_model("none")
sys.argv[0] = "convert_hf_to_gguf.py"
runpy.run_path(sys.argv[0], run_name="__main__")
"""


def _draw(name, shape, levels):
    return torch.from_numpy(np.random.default_rng(zlib.crc32(name.encode())).integers(levels, size=shape))


def sample_model(family):
    """Returns the model, and any MXFP4 tensors by name. Its weights take few values, so that the files compress."""
    model = random_model(family, **_SIZES | SAMPLES[family])
    packed = {}
    for name, parameter in model.named_parameters():
        if family == "gpt_oss" and name.endswith("_proj"):
            experts, inputs, outputs = parameter.shape
            blocks = packed[f"{name}_blocks"] = _draw(name, (experts, outputs, inputs // 32, 16), 256).byte()
            scales = packed[f"{name}_scales"] = 122 + _draw(name, blocks.shape[:-1], 3).byte()
            parameter.data = convert_moe_packed_tensors(blocks, scales, dtype=torch.float32)
        else:
            parameter.data = (_draw(name, parameter.shape, 4) - 1.5) / 4 + ("norm" in name and "gemma" not in family)
    return model, packed


def save_sample(family, folder):
    """Saves the model as a Hugging Face folder, with gpt-oss's experts in MXFP4, and returns it."""
    model, packed = sample_model(family)
    model.save_pretrained(folder)
    if packed:
        floats = load_file(folder / "model.safetensors")
        kept = {name: tensor for name, tensor in floats.items() if f"{name}_blocks" not in packed}
        save_file(kept | packed, folder / "model.safetensors")
        edit_json(folder / "config.json", quantization_config={"quant_method": "mxfp4"})
    return model


def main(llama_cpp):
    for family in SAMPLES:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            save_sample(family, folder)
            save_tokenizer(folder)  # the converter cuts Gemma's embedding to its size
            options = ["--outtype", "f32", "--outfile", folder / "model.gguf", "--model-name", family]
            subprocess.run([sys.executable, "-c", _CONVERT, folder, *options], cwd=llama_cpp, check=True)
            (FOLDER / f"{family}.sample").write_bytes(lzma.compress((folder / "model.gguf").read_bytes()))


if __name__ == "__main__":
    main(sys.argv[1])
