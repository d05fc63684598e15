"""Draws random prompts that have a workload's lengths, and share what its prefixes say."""

from collections.abc import Iterator

import numpy as np

from xgpt.planning.workloads.prefixes import Prefix
from xgpt.planning.workloads.workload import Workload


def random_prompts(workload: Workload, vocabulary: int, seed: list[int], turns: int = 1) -> Iterator[list[int]]:
    """Yields a prompt for each request, again and again. No pass over the workload shares anything with another.

    With several `turns`, a conversation's later prompts leave the shared prefix out, since its first turn has it.
    """
    generator = np.random.default_rng(seed)
    index = 0
    while True:
        repetition, row = divmod(index, len(workload.inputs))
        length = int(workload.inputs[row])
        shared: list[int] = []
        if workload.prefixes and index % turns:
            length = max(1, length - workload.prefixes[row].tokens)
        elif workload.prefixes:
            shared = _shared_tokens(workload.prefixes[row], vocabulary, hash((*seed, repetition)))[:length]
        yield shared + generator.integers(vocabulary, size=length - len(shared)).tolist()
        index += 1


def _shared_tokens(prefix: Prefix, vocabulary: int, salt: int) -> list[int]:
    """Returns tokens that depend on each block's id, and on the ids before it."""
    tokens: list[int] = []
    for chain in prefix.chains(salt):
        tokens += np.random.default_rng(abs(chain)).integers(vocabulary, size=prefix.block_tokens).tolist()
    return tokens[: prefix.tokens]
