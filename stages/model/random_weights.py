"""Makes random weights of a model's shape and formats, for profiling."""

import math
from functools import cache

import torch

from xgpt.core.formats import DType, WeightFormat
from xgpt.core.model import ModelSpec
from xgpt.core.tensors import tensors, whole
from xgpt.stages.backends.quantized import Weight, random_matrix
from xgpt.stages.model.weights import Weights

_DISTINCT_ROWS = 256  # a random matrix repeats this many rows, which is faster than drawing them all


def random_weights(spec: ModelSpec, dtype: DType) -> Weights:
    """Returns random weights of realistic magnitude."""
    shapes = {role: piece.shape for role, _, piece in tensors(spec, whole(spec))}

    @cache
    def random_rows(width: int, format: WeightFormat | None) -> Weight:
        if format:
            return random_matrix(format, _DISTINCT_ROWS, width)
        return torch.randn(_DISTINCT_ROWS, width, dtype=getattr(torch, dtype)) / math.sqrt(width)

    def read(role: str, layer: int | None, expert: int) -> Weight:
        shape = shapes[role]
        if len(shape) == 1:
            return torch.ones(shape)
        outputs, inputs = shape
        if role == "router.weight":  # with rows of its own, each layer chooses other experts
            return torch.randn(shape, generator=torch.Generator().manual_seed(layer or 0)) / math.sqrt(inputs)
        return random_rows(inputs, spec.format_of(role, layer))[torch.arange(outputs) % _DISTINCT_ROWS]

    return read
