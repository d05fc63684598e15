"""Finds and downloads the GGUF file that `OWNER/REPO:QUANT` names on the Hugging Face hub."""

import logging
import re
from collections.abc import Iterable
from pathlib import Path, PurePosixPath

from xgpt.checkpoints.gguf.architectures import check_architecture
from xgpt.checkpoints.gguf.file import PART_NAME
from xgpt.core.errors import InvalidRequest

log = logging.getLogger(__name__)

_TYPE_IN_NAME = re.compile(r"(?<![a-z\d])((?:I|T)?Q\d(?:_[a-z\d]+)*|B?F16|F32|MXFP4)(?![a-z\d])", re.IGNORECASE)


def _models(names: Iterable[str]) -> dict[str, list[str]]:
    """Groups a repository's GGUF files by model, under the name without its ending. The first part comes first."""
    whole: dict[str, list[str]] = {}
    split: dict[str, list[str]] = {}
    for name in sorted(names):
        if "mmproj" in name.lower():  # the vision part of a multimodal model
            continue
        if part := PART_NAME.fullmatch(name):
            split.setdefault(part[1], []).append(name)
        elif name.endswith(".gguf"):
            whole[name.removesuffix(".gguf")] = [name]
    return split | whole


def choose_files(repository: str, tag: str, names: Iterable[str]) -> list[str]:
    """Returns the files of the one model that has `tag`, such as Q4_K_M, in its name, or is named `tag`."""
    models = _models(names)
    wanted = tag.lower().removesuffix(".gguf")
    has_tag = re.compile(rf"(^|[-._/]){re.escape(wanted)}($|[-./])")
    matches = [stem for stem in models if PurePosixPath(stem).name.lower() == wanted]
    matches = matches or [stem for stem in models if has_tag.search(stem.lower())]
    if len(matches) == 1:
        return models[matches[0]]
    if matches:
        choices = ", ".join(PurePosixPath(stem).name for stem in matches)
        raise InvalidRequest(f"{repository} has several files for {tag}; after the colon, give one of {choices}")
    types = sorted({found.upper() for stem in models for found in _TYPE_IN_NAME.findall(stem)})
    raise InvalidRequest(f"{repository} has no GGUF file for {tag}" + (f"; it has {', '.join(types)}" if types else ""))


def download_gguf(repository: str, tag: str, revision: str | None = None) -> Path:
    """Returns the path of the model's file, or of its first part. If the hub fails, the files in its cache are used."""
    from huggingface_hub import hf_hub_download, model_info  # slow to import, and most runs never need it

    try:
        info = model_info(repository, revision=revision)
        if architecture := (info.gguf or {}).get("architecture"):
            check_architecture(architecture)  # before gigabytes are fetched
        names = choose_files(repository, tag, [file.rfilename for file in info.siblings or ()])
        paths = [Path(hf_hub_download(repository, name, revision=info.sha)) for name in names]
    except InvalidRequest:
        raise
    except Exception as error:  # the hub library, its HTTP client and the file system each raise their own types
        if cached := _cached_file(repository, tag, revision):
            log.info("the hub did not answer; using %s", cached)
            return cached
        cause = " ".join(str(error).split()) or type(error).__name__
        raise InvalidRequest(f"the Hugging Face hub did not provide {repository}:{tag}: {cause}") from None
    return paths[0]


def _cached_file(repository: str, tag: str, revision: str | None) -> Path | None:
    """Returns the file from the newest snapshot in the hub's cache that has it, or from that of `revision`."""
    from huggingface_hub import constants

    snapshots = Path(constants.HF_HUB_CACHE, "models--" + repository.replace("/", "--"), "snapshots")
    candidates = sorted(snapshots.glob("*"), key=lambda folder: folder.stat().st_mtime, reverse=True)
    if revision:
        reference = snapshots.parent / "refs" / revision
        commit = reference.read_text().strip() if reference.is_file() else revision
        candidates = [snapshot for snapshot in candidates if snapshot.name == commit]
    for snapshot in candidates:
        names = [file.relative_to(snapshot).as_posix() for file in snapshot.rglob("*.gguf")]
        try:
            return snapshot / choose_files(repository, tag, names)[0]
        except InvalidRequest:
            continue
    return None
