"""Samples the next tokens, on the device that holds the logits.

A row's token depends only on that row's logits, options and random draw, never on the rest of the batch.

The result is one float64 matrix, the *choices*, so that one copy takes it to the host. Column 0 holds each row's token,
or -1 if its logits were not finite. If a row has requested log-probabilities, column 1 holds that of its token, and
the further columns hold (token, log-probability) pairs of the most likely tokens.
"""

import hashlib
import math
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from xgpt.stages.backends.masks import allowed_tokens, masked_logits
from xgpt.stages.backends.penalties import adjusted_logits
from xgpt.stages.backends.staging import Upload
from xgpt.transport.collectives import Group
from xgpt.transport.stage_messages import Logprobs, Sampling, mask_allows

_BLOCK_TOKENS = 256  # Gumbel-max first picks a block of this many tokens, and then a token in that block
# How many of the best tokens a CPU sorts first for top-p. Sorting a whole vocabulary takes it milliseconds, and a
# nucleus is rarely larger than this.
_SHORTLIST_TOKENS = 512


def sample(logits: Tensor, options: Sequence[Sampling], first_row: int, upload: Upload) -> Tensor:
    """Returns the choices for `logits`, (rows, vocabulary), which are the step's output rows from `first_row` on.

    A row without an entry in `options` is sampled greedily. Entries for rows outside `logits` are ignored.
    """
    options = _options_in_range(options, first_row, len(logits))
    penalized = adjusted_logits(logits, options, first_row, upload)
    peaks, tokens = _pick(penalized, {option.row - first_row: option for option in options}, upload)
    _replace_forbidden(tokens, penalized, {option.row - first_row: option for option in options if option.mask}, upload)

    given = [(option.row - first_row, option.given) for option in options if option.given is not None]
    if given:
        rows, given_tokens = upload(np.array(given)).unbind(1)
        tokens[rows] = given_tokens

    choices = tokens.where(peaks.isfinite(), -1).double()[:, None]
    logprob_rows = [option for option in options if option.logprobs is not None]
    if logprob_rows:
        rows = upload(np.array([option.row - first_row for option in logprob_rows]))
        top_count = min(logits.shape[1], max(option.logprobs or 0 for option in logprob_rows))
        columns = _logprob_columns(logits[rows], tokens[rows], top_count)
        choices = functional.pad(choices, (0, columns.shape[1]))
        choices[rows, 1:] = columns
    return choices


def sample_sharded(
    logits: Tensor,
    options: Sequence[Sampling],
    first_row: int,
    upload: Upload,
    group: Group,
    shard: range,
    vocabulary: int,
) -> Tensor:
    """Returns the same choices as `sample`, where each worker of `group` has only the logits of the tokens in `shard`.

    If all rows are greedy, the workers exchange only their best tokens. Otherwise they exchange all logits.
    """
    rows = len(logits)
    if _options_in_range(options, first_row, rows):
        all_logits = group.sum(functional.pad(logits, (shard.start, vocabulary - shard.stop)))
        return sample(all_logits, options, first_row, upload)
    local_peaks, local_tokens = _row_maxima(logits)
    # (logit or token, row, worker). Each worker fills only its own column, so the sum gathers them all.
    candidates = logits.new_zeros(2, rows, group.size, dtype=torch.float64)
    candidates[0, :, group.rank] = local_peaks
    candidates[1, :, group.rank] = local_tokens + shard.start
    worker_peaks, worker_tokens = group.sum(candidates).unbind()
    peaks, best_workers = _row_maxima(worker_peaks)
    return worker_tokens.gather(1, best_workers[:, None]).where(peaks.isfinite()[:, None], -1)


def concatenate_choices(parts: Sequence[Tensor]) -> Tensor:
    """Returns the choices of consecutive runs of rows as one matrix. Narrower parts are padded with zeros."""
    if len(parts) == 1:
        return parts[0]
    width = max(part.shape[1] for part in parts)
    return torch.cat([functional.pad(part, (0, width - part.shape[1])) for part in parts])


def read_choices(choices: NDArray[np.float64], options: Sequence[Sampling]) -> tuple[list[int], list[Logprobs]]:
    """Returns every row's token, and the log-probabilities of the rows that requested them and have a token."""
    tokens = choices[:, 0].astype(np.int64).tolist()
    logprobs = []
    for option in options:
        if option.logprobs is not None and tokens[option.row] >= 0:
            chosen, *top = choices[option.row, 1 : 2 + 2 * option.logprobs].tolist()
            pairs = list(zip(map(int, top[::2]), top[1::2], strict=True))
            logprobs.append(Logprobs(row=option.row, chosen=chosen, top=pairs))
    return tokens, logprobs


def _pick(logits: Tensor, options: Mapping[int, Sampling], upload: Upload) -> tuple[Tensor, Tensor]:
    """Returns each row's largest logit and its token, which is the best or a random one. `options` are by row."""
    peaks, tokens = _row_maxima(logits)
    random_rows = {row: option for row, option in options.items() if option.temperature > 0}
    if random_rows:
        rows = upload(np.array(list(random_rows)))
        tokens[rows] = _sample_randomly(logits[rows], list(random_rows.values()), upload)
    return peaks, tokens


def _replace_forbidden(tokens: Tensor, logits: Tensor, options: Mapping[int, Sampling], upload: Upload) -> None:
    """Samples anew, among the allowed tokens, each row whose token its mask forbids.

    Drawing twice gives the same distribution as masking first. But a token that is allowed then does not depend on
    the mask, so a draft model's proposals can be verified without one.
    """
    if tokens.is_cpu:  # a GPU would have to be waited for, so there all rows are sampled twice
        options = {row: one for row, one in options.items() if not mask_allows(one.mask or b"", int(tokens[row]))}
    if not options:
        return
    rows = upload(np.array(list(options)))
    allowed = allowed_tokens([option.mask or b"" for option in options.values()], logits.shape[1], upload)
    redrawn = [option.model_copy(update={"draw": option.draw ^ 1}) for option in options.values()]
    _, second_tokens = _pick(masked_logits(logits[rows], allowed), dict(enumerate(redrawn)), upload)
    first_tokens = tokens[rows]
    tokens[rows] = first_tokens.where(allowed.gather(1, first_tokens[:, None])[:, 0], second_tokens)


def _options_in_range(options: Sequence[Sampling], first_row: int, rows: int) -> list[Sampling]:
    return [option for option in options if first_row <= option.row < first_row + rows]


def _row_maxima(logits: Tensor) -> tuple[Tensor, Tensor]:
    """Returns each row's largest value and its index. A NaN counts as the largest."""
    # On a CPU, NumPy's argmax is several times as fast as torch's.
    indices = torch.from_numpy(logits.numpy().argmax(axis=1)) if logits.is_cpu else logits.argmax(1)
    return logits.gather(1, indices[:, None])[:, 0], indices


def _sample_randomly(logits: Tensor, options: Sequence[Sampling], upload: Upload) -> Tensor:
    """Returns a token for each row, after temperature, top-k, top-p and min-p. `options` has one entry for each row."""
    vocabulary = logits.shape[1]
    temperatures = upload(np.array([[option.temperature] for option in options]).clip(1e-30, 1e30).astype(np.float32))
    # The weights are unnormalized probabilities. The best token has weight 1, however low the temperature.
    weights = ((logits - logits.amax(1, keepdim=True)) / temperatures).exp()
    truncated = [row for row, option in enumerate(options) if 0 < option.top_k < vocabulary or option.top_p < 1]
    if truncated:
        rows = upload(np.array(truncated))
        row_logits = logits[rows]
        row_weights = weights[rows]
        cutoffs = _cutoff_logits(row_logits, row_weights, [options[row] for row in truncated], upload)
        weights[rows] = row_weights.where(row_logits >= cutoffs, 0)
    if any(option.min_p for option in options):
        weights = weights.where(weights >= upload(np.array([[option.min_p] for option in options], np.float32)), 0)
    return _gumbel_max(weights, [option.draw for option in options], upload)


def _cutoff_logits(logits: Tensor, weights: Tensor, options: Sequence[Sampling], upload: Upload) -> Tensor:
    """Returns each row's lowest logit that survives top-k and then top-p, as (rows, 1)."""
    vocabulary = weights.shape[1]
    total_weights = weights.sum(1, keepdim=True, dtype=torch.float64)
    top_ks = [option.top_k if 0 < option.top_k < vocabulary else vocabulary for option in options]
    top_k = upload(np.array(top_ks)[:, None])
    top_p = upload(np.array([[float(option.top_p)] for option in options]))
    widths = _sort_widths(top_ks, vocabulary, weights.is_cpu)
    for width in widths:
        top_logits, top_tokens = logits.topk(width)
        cumulative = weights.gather(1, top_tokens).cumsum(1, dtype=torch.float64)
        top_k_weights = torch.where(top_k < vocabulary, cumulative.gather(1, top_k.clamp(max=width) - 1), total_weights)
        nucleus_weights = top_p * top_k_weights
        if width == widths[-1] or (cumulative[:, -1:] >= nucleus_weights).all():
            break
    return top_logits.gather(1, torch.searchsorted(cumulative, nucleus_weights).clamp(max=width - 1))


def _sort_widths(top_ks: Sequence[int], vocabulary: int, is_cpu: bool) -> list[int]:
    """Returns how many of the best tokens to sort in each attempt. The last width is always enough.

    A GPU gets no shortlist, because the host would have to wait for it to learn whether the shortlist was enough.
    """
    full_width = max(top_ks)
    shortlist = max([_SHORTLIST_TOKENS, *(top_k for top_k in top_ks if top_k < vocabulary)])
    if is_cpu and shortlist < full_width:
        return [shortlist, full_width]
    return [full_width]


def _gumbel_max(weights: Tensor, draws: Sequence[int], upload: Upload) -> Tensor:
    """Returns a token for each row, with probability proportional to its weight. `draws` seeds each row's noise.

    Each weight is divided by an exponential random number, and the largest quotient wins. This is done first among
    blocks of tokens and then within the winning block, so a row needs far fewer random numbers than it has tokens.
    A rounding error changes the winner only in a near tie. In a cumulative sum it would shift every later token.
    """
    vocabulary = weights.shape[1]
    block_count = math.ceil(vocabulary / _BLOCK_TOKENS)
    noise = upload(_exponential_noise(draws, block_count + _BLOCK_TOKENS))
    padding = block_count * _BLOCK_TOKENS - vocabulary
    blocks = functional.pad(weights, (0, padding)).view(-1, block_count, _BLOCK_TOKENS)
    best_block = (blocks.sum(2) / noise[:, :block_count]).argmax(1)
    block_weights = blocks.gather(1, best_block[:, None, None].expand(-1, 1, _BLOCK_TOKENS))[:, 0]
    offset = (block_weights / noise[:, block_count:]).argmax(1)
    return (best_block * _BLOCK_TOKENS + offset).clamp(max=vocabulary - 1)


def _exponential_noise(draws: Sequence[int], count: int) -> NDArray[np.float64]:
    """Returns (draws, count) exponential random numbers. Each row is a function of its 64-bit draw alone."""
    random_bytes = b"".join(hashlib.shake_128(draw.to_bytes(8)).digest(4 * count) for draw in draws)
    uniform = (np.frombuffer(random_bytes, "<u4").reshape(len(draws), -1) + 0.5) / 2**32
    noise: NDArray[np.float64] = -np.log(uniform)
    return noise


def _logprob_columns(logits: Tensor, tokens: Tensor, top_count: int) -> Tensor:
    """Returns the choices' columns from 1 on, as (rows, 1 + 2 * top_count).

    These are the model's own log-probabilities, before any option has changed them.
    """
    logprobs = logits.log_softmax(1)
    top_logprobs, top_tokens = logprobs.topk(top_count)
    pairs = torch.stack([top_tokens.double(), top_logprobs.double()], 2).flatten(1)
    return torch.cat([logprobs.gather(1, tokens[:, None]).double(), pairs], 1)
