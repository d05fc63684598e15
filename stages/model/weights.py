"""Reads a model's weights one tensor at a time, so that a worker touches only those that it needs."""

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

# Returns a whole tensor by its role and layer, as `xgpt.core.tensors` lists them. A matrix is (outputs, inputs).
Weights = Callable[[str, int | None], Tensor]

_DISTINCT_ROWS = 256  # a random matrix repeats this many rows, which is faster than drawing them all


def checkpoint_weights(checkpoint: Checkpoint) -> Weights:
    """Returns the weights of a checkpoint in GGUF, safetensors or `pytorch_model.bin` files."""
    sources = checkpoint.sources()
    load_torch_file = lru_cache(1)(torch_files.load)

    def read(role: str, layer: int | None) -> Tensor:
        file, name, transposed, part, parts = sources[role, layer]
        if checkpoint.gguf:
            return torch.from_numpy(gguf_llama.read_tensor(checkpoint.gguf, name, checkpoint.spec.head_size))
        if file.suffix == ".safetensors":
            # The file is opened for each tensor: an open file's mapped pages would count against the worker's memory.
            with safe_open(file, "pt") as opened:
                tensor: Tensor = opened.get_tensor(name)
        else:
            tensor = load_torch_file(file)[name].detach()
        if not tensor.is_floating_point() or tensor.element_size() < 2:
            raise InvalidRequest(f"{file}: tensor {name} has the unsupported type {tensor.dtype}")
        if transposed:
            tensor = tensor.T
        return tensor.chunk(parts)[part]  # one stored tensor may hold several roles, such as query, key and value

    return read


def random_weights(spec: ModelSpec, dtype: DType) -> Weights:
    """Returns random weights of realistic magnitude, for profiling."""
    shapes = {role: piece.shape for role, _, piece in tensors(spec, whole(spec))}

    @cache
    def random_rows(width: int) -> Tensor:
        return torch.randn(_DISTINCT_ROWS, width, dtype=getattr(torch, dtype)) / math.sqrt(width)

    def read(role: str, layer: int | None) -> Tensor:
        shape = shapes[role]
        if len(shape) == 1:
            return torch.ones(shape)
        outputs, inputs = shape
        return random_rows(inputs)[torch.arange(outputs) % _DISTINCT_ROWS]

    return read


class WeightShard:
    """Gives access to one worker's share of the weights. Sharding is applied here, outside the model."""

    def __init__(self, spec: ModelSpec, part: Part, weights: Weights) -> None:
        self._pieces = {(role, layer): piece for role, layer, piece in tensors(spec, part)}
        self._weights = weights

    def has(self, role: str, layer: int | None = None) -> bool:
        return (role, layer) in self._pieces

    def read(self, role: str, layer: int | None = None) -> Tensor:
        """Returns this worker's slice of a tensor."""
        slices = tuple(slice(indices.start, indices.stop) for indices in self._pieces[role, layer].held)
        return self._weights(role, layer)[slices]
