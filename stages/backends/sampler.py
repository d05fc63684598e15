"""Chooses the next tokens, on the logits' device. Each row's choice depends on that row and its own draw alone.

*Choices* are one float64 matrix, so that one copy takes them to the host. A row holds its token, or -1 if its logits
were not finite. Where asked for, the token's log-probability follows, and then pairs of a top token and its own.
"""

import hashlib
from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from xgpt.stages.backends.staging import Upload
from xgpt.transport.collectives import Group
from xgpt.transport.stage_messages import Logprobs, Sampling

_BLOCK = 256  # tokens
_SHORTLIST = 512  # a CPU takes milliseconds to sort a whole vocabulary, and a nucleus is rarely larger than this


def _best(logits: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's largest value and its place. A NaN counts as the largest."""
    # NumPy's is several times as fast as torch's.
    places = torch.from_numpy(logits.numpy().argmax(axis=1)) if logits.is_cpu else logits.argmax(1)
    return logits.gather(1, places[:, None])[:, 0], places


def sample(logits: Tensor, special: Sequence[Sampling], first: int, upload: Upload) -> Tensor:
    """Arg max for every row that `special` does not name. `logits` holds the step's rows from `first` on."""
    special = [row for row in special if 0 <= row.row - first < len(logits)]
    own, logits = logits, _penalized(logits, special, first, upload)
    peaks, tokens = _best(logits)
    if warm := [row for row in special if row.temperature > 0]:
        index = upload(np.array([row.row - first for row in warm]))
        tokens[index] = _draw(logits[index], warm, upload)
    if given := [(row.row - first, row.given) for row in special if row.given is not None]:
        index, known = upload(np.array(given)).unbind(1)
        tokens[index] = known
    choices = tokens.where(peaks.isfinite(), -1).double()[:, None]
    if not (reported := [row for row in special if row.logprobs is not None]):
        return choices
    index = upload(np.array([row.row - first for row in reported]))
    report = _report(own[index], tokens[index], min(own.shape[1], max(row.logprobs or 0 for row in reported)))
    choices = functional.pad(choices, (0, report.shape[1]))
    choices[index, 1:] = report
    return choices


def sample_shared(
    logits: Tensor, special: Sequence[Sampling], first: int, upload: Upload, group: Group, own: range, vocabulary: int
) -> Tensor:
    """As `sample`, where each worker has the logits of its `own` tokens. Arg max needs only each worker's best."""
    rows = len(logits)
    if any(0 <= row.row - first < rows for row in special):
        return sample(group.sum(functional.pad(logits, (own.start, vocabulary - own.stop))), special, first, upload)
    (peak, place), bests = _best(logits), logits.new_zeros(2, rows, group.size, dtype=torch.float64)
    bests[0, :, group.rank], bests[1, :, group.rank] = peak, place + own.start
    peaks, tokens = group.sum(bests).unbind()
    peak, winner = _best(peaks)
    return tokens.gather(1, winner[:, None]).where(peak.isfinite()[:, None], -1)


def joined(blocks: Sequence[Tensor]) -> Tensor:
    width = max(block.shape[1] for block in blocks)
    return blocks[0] if len(blocks) == 1 else torch.cat([functional.pad(b, (0, width - b.shape[1])) for b in blocks])


def read_choices(choices: NDArray[np.float64], special: Sequence[Sampling]) -> tuple[list[int], list[Logprobs]]:
    tokens, reports = choices[:, 0].astype(np.int64).tolist(), []
    for row in special:
        if row.logprobs is not None and tokens[row.row] >= 0:
            chosen, *top = choices[row.row, 1 : 2 + 2 * row.logprobs].tolist()
            pairs = list(zip(map(int, top[::2]), top[1::2], strict=True))
            reports.append(Logprobs(row=row.row, chosen=chosen, top=pairs))
    return tokens, reports


def _penalized(logits: Tensor, special: Sequence[Sampling], first: int, upload: Upload) -> Tensor:
    places = [(row.row - first) * logits.shape[1] + token for row in special for token in row.penalized]
    if not places:
        return logits
    index, lowered = upload(np.array(places)), logits.flatten().clone()
    lowered[index] -= upload(np.array([penalty for row in special for penalty in row.penalties], np.float32))
    return lowered.view(logits.shape)


def _draw(logits: Tensor, rows: Sequence[Sampling], upload: Upload) -> Tensor:
    size = logits.shape[1]
    temperature = upload(np.array([[row.temperature] for row in rows]).clip(1e-30, 1e30).astype(np.float32))
    # Probabilities times a constant. The best token has weight 1, however low the temperature.
    weights = ((logits - logits.amax(1, keepdim=True)) / temperature).exp()
    if limited := [place for place, row in enumerate(rows) if 0 < row.top_k < size or row.top_p < 1]:
        index = upload(np.array(limited))
        own, own_weights = logits[index], weights[index]
        least = _least_kept(own, own_weights, [rows[place] for place in limited], upload)
        weights[index] = own_weights.where(own >= least, 0)
    return _race(weights, [row.draw for row in rows], upload)


def _least_kept(logits: Tensor, weights: Tensor, rows: Sequence[Sampling], upload: Upload) -> Tensor:
    """Each row's lowest logit that top_k leaves, and then top_p."""
    size, whole = weights.shape[1], weights.sum(1, keepdim=True, dtype=torch.float64)
    limits = [row.top_k if 0 < row.top_k < size else size for row in rows]
    limit, top_p = upload(np.array(limits)[:, None]), upload(np.array([[float(row.top_p)] for row in rows]))
    # To ask a GPU whether the shortlist was enough would be to wait for it.
    hopeful = [min(size, max([_SHORTLIST, *(k for k in limits if k < size)]))] * weights.is_cpu
    for width in [*(width for width in hopeful if width < max(limits)), max(limits)]:
        best, tokens = logits.topk(width)
        sums = weights.gather(1, tokens).cumsum(1, dtype=torch.float64)
        needed = top_p * torch.where(limit < size, sums.gather(1, limit.clamp(max=width) - 1), whole)
        if width == max(limits) or (sums[:, -1:] >= needed).all():
            break
    return best.gather(1, torch.searchsorted(sums, needed).clamp(max=width - 1))


def _race(weights: Tensor, draws: Sequence[int], upload: Upload) -> Tensor:
    """Each entry is divided by an exponential random number, and the largest wins: first among blocks, then in one.

    A rounding error changes the winner only in a dead heat. In a running sum, it would shift every later token.
    """
    size = weights.shape[1]
    count = -(-size // _BLOCK)
    words = b"".join(hashlib.shake_128(draw.to_bytes(8)).digest(4 * (count + _BLOCK)) for draw in draws)
    times = upload(-np.log((np.frombuffer(words, "<u4").reshape(len(draws), -1) + 0.5) / 2**32))
    blocks = functional.pad(weights, (0, count * _BLOCK - size)).view(-1, count, _BLOCK)
    block = (blocks.sum(2) / times[:, :count]).argmax(1)
    within = blocks.gather(1, block[:, None, None].expand(-1, 1, _BLOCK))[:, 0]
    return (block * _BLOCK + (within / times[:, count:]).argmax(1)).clamp(max=size - 1)


def _report(logits: Tensor, tokens: Tensor, count: int) -> Tensor:
    """The model's own log-probabilities, before penalties, temperature and limits."""
    logprobs = logits.log_softmax(1)
    values, top = logprobs.topk(count)
    pairs = torch.stack([top.double(), values.double()], 2).flatten(1)
    return torch.cat([logprobs.gather(1, tokens[:, None]).double(), pairs], 1)
