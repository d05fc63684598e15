"""Reads tensors one at a time, so that a worker touches only its own."""

import math
from collections.abc import Callable
from functools import cache, lru_cache

import torch
from safetensors import safe_open
from torch import Tensor

from xgpt.checkpoints import gguf_llama
from xgpt.checkpoints.checkpoint import Checkpoint
from xgpt.core.errors import InvalidRequest
from xgpt.core.layout import Part
from xgpt.core.model import DType, ModelSpec
from xgpt.core.tensors import tensors, whole
from xgpt.stages.model import torch_files

Weights = Callable[[str, int | None], Tensor]  # by role and layer, as in core.tensors; a matrix is (outputs, inputs)


def checkpoint_weights(checkpoint: Checkpoint) -> Weights:
    sources, load = checkpoint.sources(), lru_cache(1)(torch_files.load)

    def read(role: str, layer: int | None) -> Tensor:
        file, name, transposed, part, parts = sources[role, layer]
        if checkpoint.gguf:
            return torch.from_numpy(gguf_llama.read_tensor(checkpoint.gguf, name, checkpoint.spec.head_size))
        if file.suffix == ".safetensors":
            # Opened for each tensor: an open file's mapped pages would count against the worker's memory.
            with safe_open(file, "pt") as opened:
                tensor: Tensor = opened.get_tensor(name)
        else:
            tensor = load(file)[name].detach()
        if not tensor.is_floating_point() or tensor.element_size() < 2:
            raise InvalidRequest(f"{file}: tensor {name} has the unsupported type {tensor.dtype}")
        return (tensor.T if transposed else tensor).chunk(parts)[part]

    return read


def random_weights(spec: ModelSpec, dtype: DType) -> Weights:
    """Weights of a realistic size, for timing."""
    shapes = {role: piece.shape for role, _, piece in tensors(spec, whole(spec))}

    @cache
    def rows(width: int) -> Tensor:
        return torch.randn(256, width, dtype=getattr(torch, dtype)) / math.sqrt(width)

    def read(role: str, layer: int | None) -> Tensor:
        shape = shapes[role]
        return torch.ones(shape) if len(shape) == 1 else rows(shape[1])[torch.arange(shape[0]) % 256]

    return read


class Held:
    """One worker's share of the weights. Sharding is applied here, outside the model."""

    def __init__(self, spec: ModelSpec, part: Part, weights: Weights) -> None:
        self._pieces = {(role, layer): piece for role, layer, piece in tensors(spec, part)}
        self._weights = weights

    def has(self, role: str, layer: int | None = None) -> bool:
        return (role, layer) in self._pieces

    def __call__(self, role: str, layer: int | None = None) -> Tensor:
        return self._weights(role, layer)[tuple(slice(own.start, own.stop) for own in self._pieces[role, layer].held)]
