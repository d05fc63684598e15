"""Changes the logits of single tokens before sampling: by biases, penalties and bans, in transformers' order."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from xgpt.stages.backends.staging import Upload
from xgpt.transport.stage_messages import Sampling

_Entries = list[tuple[int, float]]  # each is an index into the flattened logits, and a value for it


def adjusted_logits(logits: Tensor, options: Sequence[Sampling], first_row: int, upload: Upload) -> Tensor:
    """Returns the logits to sample from, (rows, vocabulary), and leaves `logits` unchanged.

    `first_row` is the number of their first row among the step's output rows.
    """
    vocabulary = logits.shape[1]
    biases: _Entries = []
    repetitions: _Entries = []
    penalties: _Entries = []
    bans: _Entries = []
    for option in options:
        start = (option.row - first_row) * vocabulary
        biases += [(start + token, bias) for token, bias in option.biases]
        if option.repetition_penalty != 1:
            repeated = {*option.prompt, *(token for token, _ in option.seen)}
            repetitions += [(start + token, option.repetition_penalty) for token in repeated]
        if option.presence_penalty or option.frequency_penalty:
            penalties += [
                (start + token, option.presence_penalty + option.frequency_penalty * count)
                for token, count in option.seen
            ]
        bans += [(start + token, -np.inf) for token in option.banned if token < vocabulary]
    if not (biases or repetitions or penalties or bans):
        return logits

    def uploaded(entries: _Entries) -> tuple[Tensor, Tensor]:
        indices, values = zip(*entries, strict=True)
        return upload(np.array(indices)), upload(np.array(values, np.float32))

    flat = logits.flatten().clone()
    if biases:
        indices, values = uploaded(biases)
        flat[indices] += values
    if repetitions:
        indices, values = uploaded(repetitions)
        own = flat[indices]
        flat[indices] = (own * values).where(own < 0, own / values)
    if penalties:
        indices, values = uploaded(penalties)
        flat[indices] -= values
    if bans:
        indices, values = uploaded(bans)
        flat[indices] = values
    return flat.view(logits.shape)
