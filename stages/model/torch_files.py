"""Reads the weights in `pytorch_model.bin` files, without running any code that they contain.

Run as a program, this module prints a JSON listing of the files' tensors, for a process that must not import torch.
"""

import gc
import json
import pickle
import sys
import zipfile
from collections import Counter
from pathlib import Path

import torch
from torch import Tensor

from xgpt.core.errors import InvalidRequest


def load(file: Path) -> dict[str, Tensor]:
    """Returns a file's tensors by name. A file from torch 1.6 or later is memory-mapped, an older one read whole."""
    try:
        loaded = torch.load(file, map_location="cpu", weights_only=True, mmap=zipfile.is_zipfile(file))
    except pickle.UnpicklingError:
        raise InvalidRequest(f"{file} is damaged, or holds more than weights; no code in it was run") from None
    except Exception as error:  # a damaged file may raise anything
        cause = " ".join(str(error).split()).partition(". ")[0] or type(error).__name__
        raise InvalidRequest(f"{file} is damaged or cut short: {cause}") from None
    if not isinstance(loaded, dict):
        raise InvalidRequest(f"{file} does not hold tensors by name")
    return {str(name): tensor for name, tensor in loaded.items() if isinstance(tensor, Tensor)}


def _listing(file: Path) -> dict[str, tuple[tuple[int, ...], bool]]:
    """Returns each tensor's shape, and whether it shares its memory with another tensor, as tied weights do."""
    tensors = load(file)
    name_counts = Counter(tensor.data_ptr() for tensor in tensors.values())
    return {name: (tuple(tensor.shape), name_counts[tensor.data_ptr()] > 1) for name, tensor in tensors.items()}


if __name__ == "__main__":
    try:
        print(json.dumps([_listing(Path(name)) for name in sys.argv[1:]]))
    except InvalidRequest as error:  # the parent process shows the last line of standard error
        sys.exit(str(error))
    finally:
        gc.freeze()  # the interpreter would otherwise collect all of torch's objects at its exit
