"""Chooses the next tokens. Each row's choice depends on that row and its own draw alone."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from xgpt.transport.collectives import Group
from xgpt.transport.stage_messages import Logprobs, Sampling

_SHORTLIST = 512  # sorting a whole vocabulary takes milliseconds, and a nucleus is rarely larger than this


def sample(logits: Tensor, special: Sequence[Sampling], first: int = 0) -> tuple[list[int], list[Logprobs]]:
    """Arg max for every row that `special` does not name. A row that is not finite gives -1.

    `logits` holds the step's rows from `first` on.
    """
    values = logits.numpy()
    best = values.argmax(axis=1)  # several times as fast as torch's; a NaN counts as the largest
    finite = np.isfinite(values[np.arange(len(best)), best])
    tokens = torch.from_numpy(best)
    special = [row for row in special if 0 <= row.row - first < len(best) and finite[row.row - first]]
    warm = [row for row in special if row.temperature > 0]
    limited = [0 < row.top_k < logits.shape[1] or row.top_p < 1 for row in warm]
    for choose, wanted in ((_choose_among_all, False), (_choose_among_best, True)):
        if rows := [row for row, is_limited in zip(warm, limited, strict=True) if is_limited == wanted]:
            index = [row.row - first for row in rows]
            tokens[index] = choose(_weights(logits[index], rows), rows)
    reported = [row for row in special if row.logprobs is not None]
    return np.where(finite, best, -1).tolist(), _report(logits, tokens, reported, first) if reported else []


def sample_shared(
    logits: Tensor, special: Sequence[Sampling], first: int, group: Group, own: range, vocabulary: int
) -> tuple[list[int], list[Logprobs]]:
    """As `sample`, where each worker has the logits of its `own` tokens. Arg max needs only each worker's best."""
    rows = len(logits)
    if any(0 <= row.row - first < rows for row in special):
        return sample(group.sum(functional.pad(logits, (own.start, vocabulary - own.stop))), special, first)
    values, bests = logits.numpy(), torch.zeros(2, rows, group.size, dtype=torch.float64)
    best = values.argmax(axis=1)
    bests[:, :, group.rank] = torch.from_numpy(np.stack([values[np.arange(rows), best], best + own.start]))
    peaks, tokens = group.sum(bests)
    winners, _ = sample(peaks, [])
    return [int(row[winner]) if winner >= 0 else -1 for row, winner in zip(tokens.tolist(), winners, strict=True)], []


def _column(values: Sequence[float]) -> Tensor:
    return torch.tensor(values, dtype=torch.float64)[:, None]


def _weights(logits: Tensor, rows: Sequence[Sampling]) -> Tensor:
    """Probabilities times a constant. The best token has weight 1, however low the temperature."""
    temperature = _column([row.temperature for row in rows]).clamp(1e-30, 1e30).float()
    return ((logits - logits.amax(1, keepdim=True)) / temperature).exp()


def _invert(sums: Tensor, totals: Tensor, rows: Sequence[Sampling]) -> Tensor:
    """The place at which the running sum first passes the row's draw."""
    return torch.searchsorted(sums, totals * _column([row.draw for row in rows]), right=True)


def _choose_among_all(weights: Tensor, rows: Sequence[Sampling]) -> Tensor:
    sums = weights.cumsum(1, dtype=torch.float64)
    return _invert(sums, sums[:, -1:], rows)[:, 0]


def _choose_among_best(weights: Tensor, rows: Sequence[Sampling]) -> Tensor:
    """top_k first, then top_p among what it leaves."""
    size = weights.shape[1]
    limits = [row.top_k if 0 < row.top_k < size else size for row in rows]
    limit, top_p = torch.tensor(limits)[:, None], _column([row.top_p for row in rows])
    whole = weights.sum(1, keepdim=True, dtype=torch.float64)
    for width in (min(size, max([_SHORTLIST, *(k for k in limits if k < size)])), size):
        best, tokens = weights.topk(width)
        sums = best.cumsum(1, dtype=torch.float64)
        needed = top_p * torch.where(limit < size, sums.gather(1, limit.clamp(max=width) - 1), whole)
        if (sums[:, -1:] >= needed).all():
            break
    last = torch.searchsorted(sums, needed).clamp(max=width - 1)
    return tokens.gather(1, _invert(sums, sums.gather(1, last), rows))[:, 0]


def _report(logits: Tensor, tokens: Tensor, rows: Sequence[Sampling], first: int) -> list[Logprobs]:
    """The model's own log-probabilities, before temperature and limits."""
    index = [row.row - first for row in rows]
    logprobs = logits[index].log_softmax(1)
    chosen = logprobs.gather(1, tokens[index, None])[:, 0].tolist()
    top = logprobs.topk(min(logits.shape[1], max(row.logprobs or 0 for row in rows)))
    return [
        Logprobs(row=row.row, chosen=own, top=list(zip(ids, values, strict=True))[: row.logprobs])
        for row, own, ids, values in zip(rows, chosen, top.indices.tolist(), top.values.tolist(), strict=True)
    ]
