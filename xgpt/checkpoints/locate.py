"""Turns the MODEL argument into a local path."""

import logging
import os
import re
from pathlib import Path

from xgpt.checkpoints.tokenizer import TOKENIZER_FILES
from xgpt.core.errors import InvalidRequest
from xgpt.files.stored import file_errors

log = logging.getLogger(__name__)

_HUB_ID = re.compile(r"\w[\w.-]*(/\w[\w.-]*)?")
_CONFIG_FILES = ["config.json", "generation_config.json"]
_SAFETENSORS_FILES = ["model*.safetensors*"]
_TORCH_FILES = ["pytorch_model*.bin*"]


def locate(model: str, *, weights: bool, tokenizer: bool = False) -> Path:
    """Returns the path of the model's folder or GGUF file.

    A Hugging Face hub id is downloaded: always the config, the tokenizer if either flag is set, and the weights
    if `weights` is set.
    """
    path = Path(os.path.expanduser(model))
    with file_errors("read", model):
        if model and path.exists():
            return path.absolute()
    in_local_folder = len(path.parts) > 1 and path.parent.is_dir()
    if not _HUB_ID.fullmatch(model) or path.suffix == ".gguf" or in_local_folder:
        raise InvalidRequest(f"there is no model at {model!r}: no such file or folder")

    patterns = list(_CONFIG_FILES)
    if weights:
        patterns += _SAFETENSORS_FILES
    if weights or tokenizer:
        patterns += TOKENIZER_FILES
    folder = _download(model, patterns)
    # Many repositories hold the same weights in both formats, so PyTorch's files are fetched only as a fallback.
    if weights and not any(folder.glob("model*.safetensors")):
        return _download(model, _TORCH_FILES)
    return folder


def local_files(model: str) -> list[Path]:
    """Returns the model's path and, if that is a folder, the config, weight and tokenizer files in it."""
    path = Path(os.path.expanduser(model))
    patterns = [*_CONFIG_FILES, *_SAFETENSORS_FILES, *TOKENIZER_FILES, *_TORCH_FILES]
    with file_errors("read", model):
        return [path, *(file for pattern in patterns for file in path.glob(pattern))]


def _download(hub_id: str, patterns: list[str]) -> Path:
    os.environ.setdefault("HF_HUB_DISABLE_TELEMETRY", "1")
    from huggingface_hub import snapshot_download  # slow to import, and most runs never need it

    log.info("looking for %s on the Hugging Face hub", hub_id)
    try:
        return Path(snapshot_download(hub_id, allow_patterns=patterns))
    except Exception as error:  # the hub library, its HTTP client and the file system each raise their own types
        cause = " ".join(str(error).split()) or type(error).__name__
        raise InvalidRequest(
            f"there is no file or folder {hub_id!r}, and the Hugging Face hub did not provide it: {cause}"
        ) from None
