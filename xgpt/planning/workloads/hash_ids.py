"""Reads a trace's `hash_ids`, which name the blocks of each prompt without giving its text."""

import logging
import reprlib
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from xgpt.files.text import from_json
from xgpt.planning.workloads.prefixes import Prefix
from xgpt.planning.workloads.table import TraceTable
from xgpt.planning.workloads.workload import Lengths

log = logging.getLogger(__name__)

# The block sizes that are tried before the one that the trace suggests. Mooncake's comes first.
_USUAL_BLOCK_TOKENS = (512, 256, 128, 64, 32, 16, 8, 4, 2, 1, 1024, 2048, 4096)
_MIN_AGREEMENT = 0.5  # the share of the rows whose number of ids a block size must explain


def read_prefixes(table: TraceTable, rows: Sequence[int], inputs: Lengths) -> list[Prefix] | None:
    """Returns the prefix of each of these rows, or None if no block size fits their `inputs`."""
    block_ids = [_block_ids(table, row) for row in rows]
    counts = np.array([len(ids) for ids in block_ids])
    if not counts.any():
        return None
    block_tokens = _block_tokens(inputs[counts > 0], counts[counts > 0])
    if not block_tokens:
        log.warning(
            "%s: no block size fits %s to the input lengths, so it is ignored", table.path, table.names["blocks"]
        )
        return None
    covered = np.minimum(inputs, counts * block_tokens).tolist()
    return [Prefix(ids, block_tokens, tokens) for ids, tokens in zip(block_ids, covered, strict=True)]


def _block_ids(table: TraceTable, row: int) -> list[Hashable]:
    cell = table.cells["blocks"][row]
    ids: Any = cell
    if isinstance(cell, str):  # a list in a table: as JSON, as Python or NumPy print it, or bare
        ids = from_json(cell)
        if not isinstance(ids, list):
            ids = cell.strip("[]() ").replace(",", " ").replace(";", " ").split()
    if ids is None:
        return []
    if not (isinstance(ids, list) and set(map(type, ids)) <= {int, float, str}):
        cause = f"{table.names['blocks']} {reprlib.repr(cell)} is not a list of numbers or strings"
        raise table.error_at(table.positions[row], cause)
    return list(map(str, ids)) if table.is_delimited else ids


def _block_tokens(inputs: Lengths, counts: Lengths) -> int | None:
    """Returns the block size that explains most rows' numbers of ids. A last, partial block may or may not have one."""

    def agreement(size: int) -> float:
        return float((np.abs(inputs / size - counts) < 1).mean())

    suggested = max(1, round(inputs.sum() / (counts - 0.5).sum()))
    best = max((*_USUAL_BLOCK_TOKENS, suggested, suggested + 1, max(1, suggested - 1)), key=agreement)
    return best if agreement(best) >= _MIN_AGREEMENT else None
