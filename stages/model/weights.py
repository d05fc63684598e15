"""Reads a model's weights one tensor at a time, so that a worker touches only those that it needs."""

from collections.abc import Callable
from functools import lru_cache

import torch
from safetensors import safe_open
from torch import Tensor

from xgpt.checkpoints.checkpoint import Checkpoint
from xgpt.checkpoints.gguf import llama as gguf_llama
from xgpt.checkpoints.gguf.file import GGUFFile
from xgpt.checkpoints.gguf.formats import NATIVE_FORMATS
from xgpt.core.errors import InvalidRequest
from xgpt.core.formats import WeightFormat
from xgpt.core.layout import Part
from xgpt.core.model import ModelSpec
from xgpt.core.tensors import tensors
from xgpt.stages.backends.quantized import QuantizedMatrix, Weight
from xgpt.stages.model import torch_files
from xgpt.stages.model.gguf_blocks import gguf_matrix
from xgpt.stages.model.packed_tensors import packed_matrix

# Returns a whole tensor by its role and layer, as `xgpt.core.tensors` lists them. A matrix is (outputs, inputs).
Weights = Callable[[str, int | None], Weight]


def checkpoint_weights(checkpoint: Checkpoint) -> Weights:
    """Returns the weights of a checkpoint in GGUF, safetensors or `pytorch_model.bin` files, quantized or not."""
    sources = checkpoint.sources()
    stored = checkpoint.stored_tensors()
    load_torch_file = lru_cache(1)(torch_files.load)

    def read_stored(name: str) -> Tensor:
        file = stored[name].file
        if file.suffix != ".safetensors":
            return load_torch_file(file)[name].detach()
        # The file is opened for each tensor: an open file's mapped pages would count against the worker's memory.
        with safe_open(file, "pt") as opened:
            tensor: Tensor = opened.get_tensor(name)
        return tensor

    def read(role: str, layer: int | None) -> Weight:
        source = sources[role, layer]
        weight: Weight
        if checkpoint.gguf:
            return _read_gguf(checkpoint.gguf, source.name, checkpoint.spec.head_size)
        if source.packed:
            weight = packed_matrix(
                source.packed, {key: read_stored(name) for key, name in source.packed.tensors.items()}
            )
        else:
            weight = read_stored(source.name)
            if not weight.is_floating_point() or weight.element_size() < 2:
                raise InvalidRequest(f"{source.file}: tensor {source.name} has the unsupported type {weight.dtype}")
            if source.transposed:
                weight = weight.T
        outputs = len(weight) // source.parts  # one stored tensor may hold several roles, such as query, key and value
        return weight[source.part * outputs : (source.part + 1) * outputs]

    return read


def _read_gguf(file: GGUFFile, name: str, head_size: int) -> Weight:
    type_name = file.type_name(name)
    shape = file.shapes[name]
    weight: Weight
    if type_name in NATIVE_FORMATS and len(shape) == 2:
        weight = gguf_matrix(type_name, file.map(name), shape[1])
    elif type_name in ("F16", "BF16"):
        dtype = torch.float16 if type_name == "F16" else torch.bfloat16
        weight = torch.from_numpy(file.map(name)).view(dtype).view(shape)
    else:
        weight = torch.from_numpy(file.read(name))
    order = gguf_llama.row_order(file, name, head_size)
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

    def read(self, role: str, layer: int | None = None) -> Weight:
        """Returns this worker's slice of a tensor."""
        outputs, *others = self._pieces[role, layer].held
        format = self._spec.format_of(role, layer)
        weight = self._weights(role, layer)[outputs.start : outputs.stop]
        if format and isinstance(weight, Tensor):
            weight = self._quantize(weight, format)  # whole rows, so that every layout holds the same values
        if isinstance(weight, Tensor):
            return weight[:, others[0].start : others[0].stop] if others else weight
        narrowed = weight.narrow_inputs(others[0])
        return narrowed if format else narrowed.dequantize()

    def read_floats(self, role: str, layer: int | None = None) -> Tensor:
        """Returns this worker's slice of a tensor that is not multiplied as a matrix, such as a bias."""
        weight = self.read(role, layer)
        return weight if isinstance(weight, Tensor) else weight.dequantize()
