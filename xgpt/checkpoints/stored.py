"""Lists the tensors in a Hugging Face folder, whether they are in safetensors or in PyTorch's own files."""

import json
import subprocess
import sys
from pathlib import Path
from typing import Literal, NamedTuple

from safetensors import SafetensorError, safe_open

from xgpt.core.errors import InvalidRequest
from xgpt.core.record import Record
from xgpt.files.cache import cache_path, read_cached, write_cached
from xgpt.files.stored import file_errors, read_json

_WEIGHT_FILES = ("model.safetensors", "pytorch_model.bin")  # in order of preference; either may be sharded
_LFS_POINTER_START = b"version https://git-lfs"


class StoredTensor(NamedTuple):
    """Holds a tensor's file and its shape in that file."""

    file: Path
    shape: tuple[int, ...]
    shared: bool = False  # another name in the same file refers to the same values
    dtype: str | None = None  # as safetensors names it, such as "F16"; None in other kinds of file


class Listing(Record):
    """Holds the tensors of one PyTorch file, as `stages.model.torch_files` lists them. Listings are cached."""

    format: Literal[1] = 1
    tensors: dict[str, tuple[tuple[int, ...], bool]]  # name -> (shape, shared)


def stored_tensors(folder: Path) -> dict[str, StoredTensor]:
    """Returns the folder's tensors by name. Raises `InvalidRequest` if a weight file is missing or damaged."""
    files = _weight_files(folder)
    for file in files:
        _reject_lfs_pointer(file)
    tensors: dict[str, StoredTensor] = {}
    if all(file.suffix == ".safetensors" for file in files):
        for file in files:
            tensors |= _list_safetensors(file)
    else:
        for file, listing in zip(files, _list_torch_files(files), strict=True):
            tensors |= {name: StoredTensor(file, shape, shared) for name, (shape, shared) in listing.tensors.items()}
    return tensors


def has_weights(folder: Path) -> bool:
    """Returns whether all weight files are there. A folder that is only planned for may lack them."""
    try:
        files = _weight_files(folder)
        for file in files:
            _reject_lfs_pointer(file)
    except InvalidRequest:
        return False
    return True


def _weight_files(folder: Path) -> list[Path]:
    for name in _WEIGHT_FILES:
        if (folder / name).exists():
            return [folder / name]
        index = folder / f"{name}.index.json"
        if index.exists():
            shards = read_json(index).get("weight_map")
            if not isinstance(shards, dict):
                raise InvalidRequest(f"{index}: weight_map is missing")
            return sorted({folder / str(shard) for shard in shards.values()})
    raise InvalidRequest(f"{folder} holds no weights: neither {' nor '.join(_WEIGHT_FILES)}, whole or with an index")


def _reject_lfs_pointer(file: Path) -> None:
    with file_errors("read", file), file.open("rb") as stream:
        if stream.read(len(_LFS_POINTER_START)) == _LFS_POINTER_START:
            raise InvalidRequest(f"{file} is a Git LFS pointer, not the weights; run git lfs pull")


def _list_safetensors(file: Path) -> dict[str, StoredTensor]:
    try:
        with safe_open(file, "numpy") as tensors:
            names = tensors.keys()
            slices = {name: tensors.get_slice(name) for name in names}
            return {
                name: StoredTensor(file, tuple(tensor.get_shape()), dtype=tensor.get_dtype())
                for name, tensor in slices.items()
            }
    except SafetensorError as error:
        raise InvalidRequest(f"{file} is damaged or cut short: {error}") from None


def _list_torch_files(files: list[Path]) -> list[Listing]:
    """Lists PyTorch files in a subprocess and caches the result.

    Only torch reads these files safely, and this process must not import torch.
    """
    cache_paths = [_listing_cache_path(file) for file in files]
    cached = [listing for path in cache_paths if (listing := read_cached(Listing, path))]
    if len(cached) == len(files):
        return cached

    command = [sys.executable, "-P", "-m", "xgpt.stages.model.torch_files", *map(str, files)]
    process = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True)
    if process.returncode:
        last_line = process.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise InvalidRequest(last_line or f"reading {files[0]} ended with status {process.returncode}")
    listings = [Listing.parse({"tensors": tensors}) for tensors in json.loads(process.stdout.splitlines()[-1])]
    for listing, path in zip(listings, cache_paths, strict=True):
        write_cached(listing, path)
    return listings


def _listing_cache_path(file: Path) -> Path:
    stat = file.stat()
    return cache_path("tensors", file.resolve(), stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns)
