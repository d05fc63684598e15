"""Turns the MODEL argument into a local path."""

import glob
import logging
import os
import re
from contextlib import suppress
from pathlib import Path

from xgpt.checkpoints.checkpoint import is_config, open_checkpoint
from xgpt.checkpoints.gguf.file import PART_NAME
from xgpt.checkpoints.gguf.hub import download_gguf
from xgpt.checkpoints.stored import stored_tensors
from xgpt.checkpoints.tokenizer import TOKENIZER_FILES
from xgpt.core.errors import InvalidRequest
from xgpt.files.stored import file_errors

log = logging.getLogger(__name__)

_HUB_ID = re.compile(r"\w[\w.-]*(/\w[\w.-]*)?")
_HUB_GGUF = re.compile(r"\w[\w.-]*/\w[\w.-]*:\w[\w.-]*")
_CONFIG_FILES = ["config.json", "generation_config.json"]
_SAFETENSORS_FILES = ["model*.safetensors*"]
_TORCH_FILES = ["pytorch_model*.bin*"]


class _HubFailure(Exception):
    """The hub, or its cache in offline mode, did not provide some files."""


def locate(model: str, *, weights: bool, tokenizer: bool = False, revision: str | None = None) -> Path:
    """Returns the path of the model's folder or GGUF file.

    A Hugging Face hub id is downloaded: always the config, the tokenizer if either flag is set, and the weights
    if `weights` is set. The path of a config.json stands for its folder. `OWNER/REPO:QUANT` names a GGUF file on the
    hub, which is always downloaded whole. `revision` is a branch, a tag or a commit there.
    """
    path = Path(os.path.expanduser(model))
    with file_errors("read", model):
        if model and path.exists():
            if revision:
                log.warning("--revision is ignored, since %s is not on the hub", model)
            return _local_model(path.absolute(), weights=weights)
    in_local_folder = len(path.parts) > 1 and path.parent.is_dir()
    hub_id, _, tag = model.partition(":")
    is_hub_id = _HUB_GGUF.fullmatch(model) or (_HUB_ID.fullmatch(model) and path.suffix not in (".gguf", ".json"))
    if not is_hub_id or in_local_folder:
        raise InvalidRequest(f"there is no model at {model!r}: no such file or folder")

    os.environ.setdefault("HF_HUB_DISABLE_TELEMETRY", "1")
    log.info("looking for %s on the Hugging Face hub", model)
    if tag:
        return download_gguf(hub_id, tag, revision)
    try:
        return _download_model(model, revision, weights=weights, tokenizer=tokenizer)
    except _HubFailure as failure:
        if folder := _usable_cache(model, revision, weights=weights):
            log.info("the hub did not provide all of its files; using those in %s", folder)
            return folder
        raise InvalidRequest(
            f"there is no file or folder {model!r}, and the Hugging Face hub did not provide it: {failure}"
        ) from None


def _local_model(path: Path, *, weights: bool) -> Path:
    if path.name == "config.json" and is_config(path):
        return path.parent
    if weights and is_config(path):
        raise InvalidRequest(f"{path} is only a config, which is enough to plan; to run the model, name its folder")
    return path


def local_files(model: str) -> list[Path]:
    """Returns the model's path with a folder's config, weight and tokenizer files, or a split GGUF file's parts."""
    path = Path(os.path.expanduser(model))
    patterns = [*_CONFIG_FILES, *_SAFETENSORS_FILES, *TOKENIZER_FILES, *_TORCH_FILES]
    folder = path.parent if path.name == "config.json" else path
    if part := PART_NAME.fullmatch(path.name):
        folder = path.parent
        patterns = [f"{glob.escape(part[1])}-*-of-{part[3]}.gguf"]
    with file_errors("read", model):
        return [path, *(file for pattern in patterns for file in folder.glob(pattern))]


def _download_model(hub_id: str, revision: str | None, *, weights: bool, tokenizer: bool) -> Path:
    folder = _download(hub_id, revision, _CONFIG_FILES)
    if "gguf" in hub_id.lower() and not (folder / "config.json").exists():
        raise InvalidRequest(
            f"{hub_id} has no config.json; to use one of its GGUF files, write {hub_id}:Q4_K_M or the like"
        )
    open_checkpoint(folder)  # a model that xgpt cannot run is refused before its weights are fetched
    if weights or tokenizer:
        folder = _download(
            hub_id, revision, [*_CONFIG_FILES, *TOKENIZER_FILES, *(_SAFETENSORS_FILES if weights else [])]
        )
    # Many repositories hold the same weights in both formats, so PyTorch's files are fetched only as a fallback.
    if weights and not any(folder.glob("model*.safetensors")):
        return _download(hub_id, revision, _TORCH_FILES)
    return folder


def _download(hub_id: str, revision: str | None, patterns: list[str]) -> Path:
    from huggingface_hub import snapshot_download  # slow to import, and most runs never need it

    try:
        return Path(snapshot_download(hub_id, revision=revision, allow_patterns=patterns))
    except Exception as error:  # the hub library, its HTTP client and the file system each raise their own types
        raise _HubFailure(" ".join(str(error).split()) or type(error).__name__) from None


def _usable_cache(hub_id: str, revision: str | None, *, weights: bool) -> Path | None:
    """Returns the model's folder in the hub's cache, if that has the config and any weights that are needed.

    Offline, the hub library insists on every file that matches a pattern, though other programs fetch fewer.
    """
    from huggingface_hub import try_to_load_from_cache

    with suppress(InvalidRequest, ValueError, OSError):  # ValueError: the id is not valid
        config = try_to_load_from_cache(hub_id, "config.json", revision=revision)
        if isinstance(config, str):
            folder = Path(config).parent
            if weights:
                stored_tensors(folder)
            return folder
    return None
