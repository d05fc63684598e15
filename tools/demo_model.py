"""Gets the demo model, SmolLM2-135M-Instruct (Apache-2.0), from its publisher on the Hugging Face hub."""

import argparse
import os
import sys
import tempfile
from pathlib import Path
from typing import Any

HUB_ID = "HuggingFaceTB/SmolLM2-135M-Instruct"
REVISION = "12fd25f77366fa6b3b4b768ec3050bf629380bac"
# The config comes last, because make takes it as the sign of a finished download.
FILES = (
    "model.safetensors",
    "tokenizer.json",
    "tokenizer_config.json",
    "special_tokens_map.json",
    "generation_config.json",
    "config.json",
)


def download(target: Path, hub_id: str = HUB_ID, revision: str | None = REVISION) -> None:
    """Downloads the publisher's files into the folder `target`."""
    os.environ.setdefault("HF_HUB_DISABLE_TELEMETRY", "1")
    from huggingface_hub import hf_hub_download

    for name in FILES:
        try:
            hf_hub_download(hub_id, name, revision=revision, local_dir=target)
        except Exception as error:  # the hub library, its HTTP client and the file system each raise their own types
            sys.exit(f"could not download {name} of {hub_id}: {error}")


def fetch(target: Path) -> None:
    """Downloads the model, and writes it to `target` as a GGUF file in Q4_1."""
    from measurement.gguf_export import write_gguf

    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=target.parent) as folder:
        download(Path(folder))
        write_gguf(Path(folder), target, "Q4_1", pre_tokenizer="smollm")


def expand(source: Path, target: Path) -> None:
    """Saves a folder or a GGUF file as a float16 folder: the benchmark model, which every engine reads."""
    import torch
    from transformers import AutoModelForCausalLM, AutoTokenizer

    folder, options = (source, {}) if source.is_dir() else (source.parent, {"gguf_file": source.name})
    model: Any = AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32, **options)
    AutoTokenizer.from_pretrained(folder, **options).save_pretrained(target)
    # A model that came from GGUF stays marked as quantized, and refuses another dtype, so its weights are copied.
    settings = {key: value for key, value in model.config.to_dict().items() if key != "quantization_config"}
    unquantized = type(model)(type(model.config)(**settings))
    unquantized.load_state_dict(model.state_dict())
    unquantized.half().save_pretrained(target)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    download_parser = commands.add_parser("download", help="download the model into a folder")
    download_parser.add_argument("target", type=Path)
    fetch_parser = commands.add_parser("fetch", help="download the model, and write it as a GGUF file in Q4_1")
    fetch_parser.add_argument("target", type=Path)
    expand_parser = commands.add_parser("expand", help="save a folder or a GGUF file as a float16 folder")
    expand_parser.add_argument("source", type=Path)
    expand_parser.add_argument("target", type=Path)
    flags = parser.parse_args()
    if flags.command == "download":
        download(flags.target)
    elif flags.command == "fetch":
        fetch(flags.target)
    else:
        expand(flags.source, flags.target)


if __name__ == "__main__":
    main()
