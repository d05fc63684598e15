"""Applies a grammar's masks to logits and tokens, on the device that holds them."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from xgpt.stages.backends.staging import Upload

_LOWEST_LOGIT = -1e30


def allowed_tokens(masks: Sequence[bytes], vocabulary: int, upload: Upload) -> Tensor:
    """Returns the masks as booleans, (masks, vocabulary). They travel to the device as bits."""
    words = upload(np.frombuffer(bytearray().join(masks), np.int32).reshape(len(masks), -1))
    bits = upload(np.left_shift(np.uint32(1), np.arange(32, dtype=np.uint32)).view(np.int32))
    return (words[:, :, None] & bits).flatten(1)[:, :vocabulary] != 0


def masked_logits(logits: Tensor, allowed: Tensor) -> Tensor:
    """Returns the logits of the allowed tokens alone. A banned token among them stays possible, as the last resort."""
    return logits.clamp(min=_LOWEST_LOGIT).where(allowed, -torch.inf)
