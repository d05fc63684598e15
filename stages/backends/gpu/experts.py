"""A mixture of experts that stays on the GPU: the host never learns which experts a step has chosen."""

from collections.abc import Sequence

import torch
from torch import Tensor

from xgpt.stages.backends.gpu.products import KernelMatrix, ProductKernels, Tiles, are_alike, tile_size
from xgpt.stages.backends.interface import Linear, Routing
from xgpt.stages.backends.linear import TorchLinear, activated, route


def tiles_of(experts: Tensor, count: int) -> Tiles:
    """Sorts the choices, (tokens, experts of a token), and cuts each of the `count` experts' into tiles.

    The number of tiles is the most that any routing could need, so it does not depend on the data.
    """
    choices = experts.numel()
    size = tile_size(choices / count)
    sorted_experts, order = experts.flatten().sort(stable=True)
    boundaries = torch.searchsorted(sorted_experts, torch.arange(count + 1, device=experts.device))
    starts, ends = boundaries[:-1], boundaries[1:]
    tile_counts = (ends - starts + (size - 1)) // size
    tile_ends = tile_counts.cumsum(0)
    tiles = torch.arange(min(choices, choices // size + count), device=experts.device)
    tile_experts = torch.searchsorted(tile_ends, tiles, right=True).clamp(max=count - 1)
    firsts = (starts - size * (tile_ends - tile_counts))[tile_experts] + size * tiles
    return Tiles(torch.stack([tile_experts, firsts, ends[tile_experts]], 1), order, size)


def can_be_grouped(layers: Sequence[TorchLinear]) -> bool:
    return all(map(are_alike, zip(*(layer.weights for layer in layers), strict=True)))


class _GroupedLinear:
    """Holds the same linear layer of every expert."""

    def __init__(self, kernels: ProductKernels, layers: Sequence[TorchLinear]) -> None:
        by_part = zip(*(layer.weights for layer in layers), strict=True)
        self._matrices = [KernelMatrix(kernels, weights) for weights in by_part]
        biases = [layer.bias for layer in layers if layer.bias is not None]
        self._biases = torch.stack(biases) if biases else None
        self._activation = layers[0].activation
        self._gated = layers[0].gated

    def __call__(self, x: Tensor, experts: Tensor, tiles: Tiles) -> Tensor:
        """Returns a row for each choice. `x` has one for each choice, or for each token."""
        products = [matrix.multiply(x, tiles) for matrix in self._matrices]
        y = torch.cat(products, dim=1) if len(products) > 1 else products[0]
        if self._biases is not None:
            y += self._biases[experts.flatten()]
        return activated(y, self._activation, self._gated)


class GroupedMixture:
    """Implements a mixture with one launch for all experts' products with a matrix."""

    def __init__(
        self,
        kernels: ProductKernels,
        router: Linear,
        ups: Sequence[TorchLinear],
        downs: Sequence[TorchLinear],
        routing: Routing,
    ) -> None:
        self._router = router
        self._routing = routing
        self._count = len(ups) - routing.has_shared
        self._up = _GroupedLinear(kernels, ups[: self._count])
        self._down = _GroupedLinear(kernels, downs[: self._count])
        self._shared = (ups[-1], downs[-1]) if routing.has_shared else None

    def __call__(self, x: Tensor, residual: Tensor | None = None) -> Tensor:
        all_experts, weights = route(self._router(x), self._routing)
        chosen = self._routing.chosen
        experts = all_experts[:, :chosen].contiguous()
        tiles = tiles_of(experts, self._count)
        outputs = self._down(self._up(x, experts, tiles), experts, tiles).view(len(x), chosen, -1)
        y = outputs.mul_(weights[:, :chosen, None]).sum(1)
        if self._shared:
            up, down = self._shared
            y.addcmul_(down(up(x)), weights[:, chosen:])
        return y if residual is None else y + residual
