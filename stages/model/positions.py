"""T5's relative positions, spread out into a bias for every distance."""

import math

import torch
from torch import Tensor

from xgpt.core.model import RelativeBias


def bias_by_distance(weight: Tensor, relative: RelativeBias, furthest: int, *, both_ways: bool) -> Tensor:
    """From (buckets, heads) to `Heads.bias`. An encoder gives half its buckets to the keys after a query."""
    offsets = torch.arange(-furthest, furthest + 1)
    buckets = relative.buckets // 2 if both_ways else relative.buckets
    distances, exact = offsets.abs(), buckets // 2
    # Near distances have a bucket each, and far ones share theirs on a log scale.
    # In float32 and in this order, since the rounding decides some borders.
    far = (distances.clamp(min=exact).float() / exact).log() / math.log(relative.reach / exact) * (buckets - exact)
    bucket = torch.where(distances < exact, distances, (exact + far.long()).clamp(max=buckets - 1))
    return weight.float()[bucket + buckets * (offsets > 0) * both_ways].T.contiguous()
