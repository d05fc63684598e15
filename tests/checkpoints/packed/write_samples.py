"""Writes this folder's samples: one random matrix as each library quantizes and saves it, with its own dequantization.

The libraries do not install beside xgpt's packages, so run this in an environment of its own, with llmcompressor 0.15,
GPTQModel 7.7, AutoAWQ 0.2.9 and transformers 5.21. The argument is a folder that takes the whole checkpoints.
"""

import json
import os
import sys
from pathlib import Path
from types import SimpleNamespace

import torch
from safetensors.torch import load_file, save_file
from tokenizers import Tokenizer, models
from transformers import AutoModelForCausalLM, LlamaConfig, LlamaForCausalLM, PreTrainedTokenizerFast

MODULE = "model.layers.0.mlp.down_proj"
SIZES = {
    "hidden_size": 64,
    "intermediate_size": 128,
    "num_hidden_layers": 1,
    "num_attention_heads": 2,
    "vocab_size": 64,
}


def write_float_model(folder):
    torch.manual_seed(0)
    model = LlamaForCausalLM(LlamaConfig(**SIZES, initializer_range=0.1, pad_token_id=0))
    model.get_submodule(MODULE).weight.data[3, :64].abs_()  # these groups' zero point is 0, which GPTQ stores as -1
    model.half().save_pretrained(folder)
    words = Tokenizer(models.WordLevel({str(token): token for token in range(64)}, unk_token="0"))
    PreTrainedTokenizerFast(tokenizer_object=words, pad_token="0", eos_token="2").save_pretrained(folder)


def calibration():
    return [{"input_ids": torch.randint(3, 64, (32,)).tolist(), "attention_mask": [1] * 32} for _ in range(16)]


def gptq(source, target, **settings):
    os.cpu_count = lambda: 8  # with fewer, GPTQModel cannot make its thread pools
    from gptqmodel import BACKEND, GPTQModel, QuantizeConfig

    model = GPTQModel.load(
        str(source), QuantizeConfig(device="cpu", offload_to_disk=False, **settings), dtype=torch.float16
    )
    model.quantize(calibration())
    model.save(str(target))
    loaded = GPTQModel.load(str(target), device="cpu", backend=BACKEND.TORCH, dtype=torch.float16)
    return loaded.model.get_submodule(MODULE).dequantize_weight().T


def awq(source, target, group_size):
    """AutoAWQ's search for scales no longer runs on transformers 5, so this uses its rounding and its packing."""
    from awq.models._config import AwqConfig
    from awq.modules.linear import WQLinear_GEMM
    from awq.quantize.quantizer import AwqQuantizer
    from awq.utils.packing_utils import dequantize_gemm

    model = AutoModelForCausalLM.from_pretrained(source, dtype=torch.float16)
    settings = SimpleNamespace(group_size=group_size, w_bit=4, zero_point=True)
    for name, linear in list(model.model.named_modules()):
        if isinstance(linear, torch.nn.Linear):
            linear.weight.data, scales, zeros = AwqQuantizer.pseudo_quantize_tensor(settings, linear.weight.data)
            packed = WQLinear_GEMM.from_linear(
                linear, 4, group_size, scales=scales.T.contiguous(), zeros=zeros.T.contiguous()
            )
            model.model.set_submodule(name, packed)
    model.config.quantization_config = AwqConfig(q_group_size=group_size).to_transformers_dict()
    model.save_pretrained(target)
    packed = model.get_submodule(MODULE)
    return dequantize_gemm(packed.qweight, packed.qzeros, packed.scales, 4, group_size).T


def compressed(source, target, scheme=None, **weights):
    from llmcompressor import oneshot
    from llmcompressor.modifiers.quantization import QuantizationModifier
    from transformers import CompressedTensorsConfig

    chosen = (
        {"scheme": scheme, "targets": "Linear"}
        if scheme
        else {"config_groups": {"all": {"targets": ["Linear"], "weights": weights}}}
    )
    model = AutoModelForCausalLM.from_pretrained(source, dtype=torch.bfloat16)
    oneshot(model=model, recipe=QuantizationModifier(ignore=["lm_head"], **chosen))
    model.save_pretrained(target, save_compressed=True)
    loaded = AutoModelForCausalLM.from_pretrained(
        target, quantization_config=CompressedTensorsConfig(run_compressed=False)
    )
    return loaded.get_submodule(MODULE).weight


def fine_grained_fp8(source, target):
    """transformers makes FP8 only on a GPU, so this calls its conversion itself. It loads the result anywhere."""
    from transformers import FineGrainedFP8Config
    from transformers.integrations.finegrained_fp8 import Fp8Quantize

    config = LlamaConfig.from_pretrained(source)
    config.quantization_config = FineGrainedFP8Config(weight_block_size=(32, 32))
    config.save_pretrained(target)
    tensors = load_file(source / "model.safetensors")
    matrices = {name: [tensor] for name, tensor in tensors.items() if "_proj" in name}
    tensors |= Fp8Quantize(SimpleNamespace(quantization_config=config.quantization_config)).convert(matrices)
    save_file(tensors, target / "model.safetensors", {"format": "pt"})
    return AutoModelForCausalLM.from_pretrained(target, dtype=torch.float32).get_submodule(MODULE).weight


SAMPLES = {
    "awq": (awq, {"group_size": 64}),
    "gptq-desc-act": (gptq, {"bits": 4, "group_size": 32, "desc_act": True, "sym": True}),
    "gptq-asymmetric": (gptq, {"bits": 4, "group_size": 32, "desc_act": False, "act_group_aware": False, "sym": False}),
    "gptq-v2": (gptq, {"bits": 4, "group_size": 64, "sym": False, "format": "gptq_v2"}),
    "gptq-8-bits": (gptq, {"bits": 8, "group_size": -1, "act_group_aware": False, "sym": False}),
    "w4a16": (compressed, {"num_bits": 4, "strategy": "group", "group_size": 32}),
    "w4a16-asymmetric": (compressed, {"num_bits": 4, "strategy": "group", "group_size": 32, "symmetric": False}),
    "w8a16": (compressed, {"num_bits": 8, "strategy": "channel"}),
    "w8a8": (compressed, {"scheme": "W8A8"}),
    "fp8-dynamic": (compressed, {"scheme": "FP8_DYNAMIC"}),
    "fp8-tensor": (compressed, {"num_bits": 8, "type": "float", "strategy": "tensor"}),
    "fp8-block": (compressed, {"num_bits": 8, "type": "float", "strategy": "block", "block_structure": [32, 64]}),
    "fp8-fine-grained": (fine_grained_fp8, {}),
}

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    write_float_model(folder / "float")
    for name in sys.argv[2:] or SAMPLES:
        quantize, settings = SAMPLES[name]
        expected = quantize(folder / "float", folder / name, **settings)
        stored = {
            key: tensor for file in (folder / name).glob("*.safetensors") for key, tensor in load_file(file).items()
        }
        sample = {key: tensor for key, tensor in stored.items() if key.startswith(MODULE)}
        config = json.loads((folder / name / "config.json").read_text())["quantization_config"]
        config.pop("meta", None)  # it names folders of the machine
        sample["expected"] = expected.detach().contiguous()
        save_file(sample, Path(__file__).with_name(f"{name}.sample"), {"quantization_config": json.dumps(config)})
