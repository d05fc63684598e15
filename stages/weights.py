"""Reads tensors one at a time, so that a worker touches only its own."""

import math
from collections.abc import Callable
from functools import cache

import torch
from safetensors import safe_open
from torch import Tensor

from xgpt.checkpoints.checkpoint import Checkpoint
from xgpt.checkpoints.gguf_llama import separate_rotary_pairs
from xgpt.core.errors import InvalidRequest
from xgpt.core.model import DType, ModelSpec

Weights = Callable[[str, int | None], Tensor]  # by role and layer, as in ModelSpec.tensors


def checkpoint_weights(checkpoint: Checkpoint) -> Weights:
    files = checkpoint.tensor_files()

    def read(role: str, layer: int | None) -> Tensor:
        name = checkpoint.tensor_name(role, layer)
        if checkpoint.gguf:
            values = checkpoint.gguf.read(name)
            rotary = role.startswith(("query.", "key."))
            return torch.from_numpy(separate_rotary_pairs(values, checkpoint.spec.head_size) if rotary else values)
        # Opened for each tensor: an open file's mapped pages would count against the worker's memory.
        with safe_open(files[name], "pt") as file:
            tensor: Tensor = file.get_tensor(name)
        if not tensor.is_floating_point() or tensor.element_size() < 2:
            raise InvalidRequest(f"{files[name]}: tensor {name} has the unsupported type {tensor.dtype}")
        return tensor

    return read


def random_weights(spec: ModelSpec, dtype: DType) -> Weights:
    """Weights of a realistic size, for timing."""
    shapes = {role: shape for role, _, shape in spec.tensors(range(spec.layers))}

    @cache
    def rows(width: int) -> Tensor:
        return torch.randn(256, width, dtype=getattr(torch, dtype)) / math.sqrt(width)

    def read(role: str, layer: int | None) -> Tensor:
        shape = shapes[role]
        return torch.ones(shape) if len(shape) == 1 else rows(shape[1])[torch.arange(shape[0]) % 256]

    return read
