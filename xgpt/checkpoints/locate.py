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
_OTHER_FILES = ["model*.safetensors*", *TOKENIZER_FILES]
_TORCH_FILES = ["pytorch_model*.bin*"]


def locate(model: str, *, weights: bool, tokenizer: bool = False) -> Path:
    """A folder or a GGUF file. A hub id is downloaded: its config, and whatever else is needed."""
    path = Path(os.path.expanduser(model))
    with file_errors("read", model):
        if model and path.exists():
            return path.absolute()
    in_local_folder = len(path.parts) > 1 and path.parent.is_dir()
    if not _HUB_ID.fullmatch(model) or path.suffix == ".gguf" or in_local_folder:
        raise InvalidRequest(f"there is no model at {model!r}: no such file or folder")
    folder = _download(model, _CONFIG_FILES + (_OTHER_FILES if weights else [*TOKENIZER_FILES] * tokenizer))
    # Many repositories hold the same weights in both forms.
    return _download(model, _TORCH_FILES) if weights and not any(folder.glob("model*.safetensors")) else folder


def local_files(model: str) -> list[Path]:
    """The files of a model that is given by its path."""
    path = Path(os.path.expanduser(model))
    with file_errors("read", model):
        return [path, *(file for pattern in _CONFIG_FILES + _OTHER_FILES + _TORCH_FILES for file in path.glob(pattern))]


def _download(hub_id: str, patterns: list[str]) -> Path:
    os.environ.setdefault("HF_HUB_DISABLE_TELEMETRY", "1")
    from huggingface_hub import snapshot_download  # slow to import, and most runs never need it

    log.info("looking for %s on the Hugging Face hub", hub_id)
    try:
        return Path(snapshot_download(hub_id, allow_patterns=patterns))
    except Exception as error:  # the hub's own errors, its HTTP client's and the file system's
        cause = " ".join(str(error).split()) or type(error).__name__
        raise InvalidRequest(
            f"there is no file or folder {hub_id!r}, and the Hugging Face hub did not provide it: {cause}"
        ) from None
