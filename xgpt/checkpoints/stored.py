"""The tensors that a Hugging Face folder holds, in safetensors or in PyTorch's own files."""

import json
import subprocess
import sys
from pathlib import Path
from typing import Literal, NamedTuple

from safetensors import SafetensorError, safe_open

from xgpt.core.errors import InvalidRequest
from xgpt.core.record import Record
from xgpt.files.cache import cache_path, recall, remember
from xgpt.files.stored import file_errors, read_json

_WEIGHTS = ("model.safetensors", "pytorch_model.bin")  # the first that is there, whole or in shards


class StoredTensor(NamedTuple):
    file: Path
    shape: tuple[int, ...]
    shared: bool = False  # another name in its file stands for the same values


class Listing(Record):
    """What `stages.torch_files` finds in one file."""

    format: Literal[1] = 1
    tensors: dict[str, tuple[tuple[int, ...], bool]]


def stored_tensors(folder: Path) -> dict[str, StoredTensor]:
    files = _weight_files(folder)
    for file in files:
        with file_errors("read", file), file.open("rb") as start:
            if start.read(23) == b"version https://git-lfs":
                raise InvalidRequest(f"{file} is a Git LFS pointer, not the weights; run git lfs pull")
    if all(file.suffix == ".safetensors" for file in files):
        return {name: stored for file in files for name, stored in _list_safetensors(file).items()}
    listings = zip(files, _list_torch_files(files), strict=True)
    return {name: StoredTensor(file, *entry) for file, listing in listings for name, entry in listing.tensors.items()}


def _weight_files(folder: Path) -> list[Path]:
    for name in _WEIGHTS:
        if (folder / name).exists():
            return [folder / name]
        if (index := folder / f"{name}.index.json").exists():
            shards = read_json(index).get("weight_map")
            if not isinstance(shards, dict):
                raise InvalidRequest(f"{index}: weight_map is missing")
            return sorted({folder / str(shard) for shard in shards.values()})
    raise InvalidRequest(f"{folder} holds no weights: neither {' nor '.join(_WEIGHTS)}, whole or with an index")


def _list_safetensors(file: Path) -> dict[str, StoredTensor]:
    try:
        with safe_open(file, "numpy") as tensors:
            return {name: StoredTensor(file, tuple(tensors.get_slice(name).get_shape())) for name in tensors.keys()}  # noqa: SIM118
    except SafetensorError as error:
        raise InvalidRequest(f"{file} is damaged or cut short: {error}") from None


def _list_torch_files(files: list[Path]) -> list[Listing]:
    """Only torch reads them safely, so a process of its own does, once."""
    states = [(file.resolve(), file.stat()) for file in files]
    paths = [cache_path("tensors", file, state.st_size, state.st_mtime_ns, state.st_ctime_ns) for file, state in states]
    if len(known := [listing for path in paths if (listing := recall(Listing, path))]) == len(files):
        return known
    command = [sys.executable, "-P", "-m", "xgpt.stages.model.torch_files", *map(str, files)]
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True)
    if done.returncode:
        cause = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise InvalidRequest(cause or f"reading {files[0]} ended with status {done.returncode}")
    listings = [Listing.parse({"tensors": tensors}) for tensors in json.loads(done.stdout.splitlines()[-1])]
    for listing, path in zip(listings, paths, strict=True):
        remember(listing, path)
    return listings
