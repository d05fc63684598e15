"""Prepares the further models that the engines are compared on."""

from pathlib import Path
from typing import Any

from demo_model import download

MODELS_FOLDER = Path(__file__).parents[2] / ".models"
T5_HUB_ID = "google-t5/t5-small"
SMOLLM_SIZES = ("135M", "360M", "1.7B")
_TINYLLAMA_SIZES = {  # the shape of TinyLlama 1.1B
    "hidden_size": 2048,
    "intermediate_size": 5632,
    "num_hidden_layers": 22,
    "num_key_value_heads": 4,
    "num_attention_heads": 32,
}


def prepare_smollm(size: str) -> Path:
    """Returns the folder of SmolLM2's chat model of this size, which is downloaded from its publisher on first use."""
    folder = MODELS_FOLDER / f"SmolLM2-{size}-Instruct"
    if not (folder / "config.json").exists():
        download(folder, f"HuggingFaceTB/{folder.name}", revision=None)
    return folder


def prepare_1b_model() -> Path:
    """Returns the folder of a 1.1B Llama with seeded random float16 weights, which is created on first use."""
    folder = MODELS_FOLDER / "random-1b"
    if not (folder / "model.safetensors").exists():
        import torch
        from transformers import AutoModelForCausalLM, LlamaConfig

        torch.manual_seed(0)
        config = LlamaConfig.from_dict(_TINYLLAMA_SIZES)
        model: Any = AutoModelForCausalLM.from_config(config, dtype=torch.float16)
        model.save_pretrained(folder)
    return folder


def prepare_t5() -> Path:
    """Returns the folder of t5-small, which is downloaded on first use. It is in float16, like the other models."""
    folder = MODELS_FOLDER / "t5-small"
    if not (folder / "model.safetensors").exists():
        from transformers import AutoModelForSeq2SeqLM, AutoTokenizer

        AutoTokenizer.from_pretrained(T5_HUB_ID).save_pretrained(folder)
        AutoModelForSeq2SeqLM.from_pretrained(T5_HUB_ID).half().save_pretrained(folder)
    return folder
