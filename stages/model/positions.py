"""Expands T5's bucketed relative positions into a bias for every distance."""

import math

import torch
from torch import Tensor

from xgpt.core.model import RelativeBias


def bias_by_distance(weight: Tensor, relative: RelativeBias, max_distance: int, *, bidirectional: bool) -> Tensor:
    """Returns `Heads.bias`, (heads, 2 * max_distance + 1), from a checkpoint's weight, (buckets, heads).

    An encoder is bidirectional: it uses the second half of its buckets for the keys after a query.
    """
    offsets = torch.arange(-max_distance, max_distance + 1)  # key position minus query position
    distances = offsets.abs()
    bucket_count = relative.buckets // 2 if bidirectional else relative.buckets
    # Each distance below `exact` has a bucket of its own. Larger distances share the others, on a log scale.
    exact = bucket_count // 2
    # This must be computed in float32 and in this order, because rounding decides some of the buckets' borders.
    log_fraction = (distances.clamp(min=exact).float() / exact).log() / math.log(relative.reach / exact)
    far_buckets = exact + (log_fraction * (bucket_count - exact)).long()
    buckets = torch.where(distances < exact, distances, far_buckets.clamp(max=bucket_count - 1))
    if bidirectional:
        buckets = torch.where(offsets > 0, buckets + bucket_count, buckets)
    return weight.float()[buckets].T.contiguous()
