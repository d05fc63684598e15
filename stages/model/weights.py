"""Reads a model's weights one tensor at a time, so that a worker touches only those that it needs."""

from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Any

import torch
from safetensors import safe_open
from torch import Tensor

from xgpt.checkpoints.checkpoint import Checkpoint
from xgpt.checkpoints.gguf import architectures
from xgpt.checkpoints.gguf.file import GGUFFile
from xgpt.checkpoints.gguf.formats import NATIVE_FORMATS
from xgpt.checkpoints.sources import TensorSource
from xgpt.core.errors import InvalidRequest
from xgpt.core.formats import WeightFormat
from xgpt.core.layout import Part
from xgpt.core.model import ModelSpec
from xgpt.core.tensors import EXPERT, tensors
from xgpt.stages.backends.quantized import QuantizedMatrix, Weight
from xgpt.stages.model import torch_files
from xgpt.stages.model.gguf_blocks import gguf_matrix
from xgpt.stages.model.packed_tensors import packed_matrix

# Returns a whole tensor by its role and layer, as `xgpt.core.tensors` lists them, and by its expert, which is 0 in any
# other role. A matrix is (outputs, inputs).
Weights = Callable[[str, int | None, int], Weight]

_EXPERTS_PER_OPENING = 16


def checkpoint_weights(checkpoint: Checkpoint) -> Weights:
    """Returns the weights of a checkpoint in GGUF, safetensors or `pytorch_model.bin` files, quantized or not."""
    sources = checkpoint.sources()
    stored = checkpoint.stored_tensors()
    load_torch_file = lru_cache(1)(torch_files.load)

    # An open file's mapped pages count against the worker's memory, so it is opened anew for each tensor. Experts
    # are so many that a few of them share an opening.
    @lru_cache(2)
    def open_for_experts(file: Path, layer: int | None, batch: int) -> Any:
        return safe_open(file, "pt")

    def read(role: str, layer: int | None, expert: int) -> Weight:
        source = sources[role, layer][expert]

        def read_stored(name: str) -> Tensor:
            file = stored[name].file
            tensor: Tensor
            if file.suffix != ".safetensors":
                tensor = load_torch_file(file)[name].detach()
            elif role.startswith(EXPERT):
                tensor = open_for_experts(file, layer, expert // _EXPERTS_PER_OPENING).get_tensor(name)
            else:
                with safe_open(file, "pt") as opened:
                    tensor = opened.get_tensor(name)
            return tensor if source.stacked_at is None else tensor[source.stacked_at]

        if checkpoint.gguf:
            return _read_gguf(checkpoint.gguf, source, checkpoint.spec.head_size)[source.outputs]
        if source.packed:
            packed = {key: read_stored(name) for key, name in source.packed.tensors.items()}
            return packed_matrix(source.packed, packed)[source.outputs]
        weight = read_stored(source.name)
        if not weight.is_floating_point() or weight.element_size() < 2:
            raise InvalidRequest(f"{source.file}: tensor {source.name} has the unsupported type {weight.dtype}")
        if checkpoint.naming.norm_offset and role.endswith("norm.weight"):
            weight = weight.float() + checkpoint.naming.norm_offset
        return (weight.T if source.transposed else weight).reshape(source.shape)[source.outputs]

    return read


def _read_gguf(file: GGUFFile, source: TensorSource, head_size: int) -> Weight:
    name = source.name
    shape = source.shape
    type_name = file.type_name(name)
    rows = slice(None)
    if source.stacked_at is not None:
        count = shape[0] if len(shape) == 2 else 1
        rows = slice(source.stacked_at * count, (source.stacked_at + 1) * count)
    weight: Weight
    if type_name in NATIVE_FORMATS and len(shape) == 2:
        weight = gguf_matrix(type_name, file.map(name)[rows], shape[1])
    elif type_name in ("F16", "BF16"):
        dtype = torch.float16 if type_name == "F16" else torch.bfloat16
        weight = torch.from_numpy(file.map(name)[rows]).view(dtype).view(shape)
    else:
        weight = torch.from_numpy(file.read(name, rows)).view(shape)
    order = architectures.row_order(file, name, head_size)
    return weight if order is None else weight[torch.from_numpy(order)]


class WeightShard:
    """Gives access to one worker's share of the weights, in the formats that `spec` names.

    Sharding and quantizing are applied here, outside the model.
    """

    def __init__(
        self, spec: ModelSpec, part: Part, weights: Weights, quantize: Callable[[Tensor, WeightFormat], QuantizedMatrix]
    ) -> None:
        self._spec = spec
        self._pieces = {(role, layer): piece for role, layer, piece in tensors(spec, part)}
        self._weights = weights
        self._quantize = quantize

    def has(self, role: str, layer: int | None = None) -> bool:
        return (role, layer) in self._pieces

    def read(self, role: str, layer: int | None = None, expert: int = 0) -> Weight:
        """Returns this worker's slice of a tensor."""
        outputs, *others = self._pieces[role, layer].held
        format = self._spec.format_of(role, layer)
        weight = self._weights(role, layer, expert)[outputs.start : outputs.stop]
        if format and isinstance(weight, Tensor):
            weight = self._quantize(weight, format)  # whole rows, so that every layout holds the same values
        if isinstance(weight, Tensor):
            return weight[:, others[0].start : others[0].stop] if others else weight
        narrowed = weight.narrow_inputs(others[0])
        return narrowed if format else narrowed.dequantize()

    def read_floats(self, role: str, layer: int | None = None, expert: int = 0) -> Tensor:
        """Returns this worker's slice of a tensor that is not multiplied as a matrix, such as a bias."""
        weight = self.read(role, layer, expert)
        return weight if isinstance(weight, Tensor) else weight.dequantize()
