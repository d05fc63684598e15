"""Reads a trace file as a workload, in which each request keeps its lengths, its arrival time and its prefix."""

import logging
import re
from collections.abc import Sequence
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from xgpt.core.errors import InvalidRequest
from xgpt.files.text import TextFile
from xgpt.planning.workloads.acceptance import SampleText
from xgpt.planning.workloads.columns import ColumnFlags, is_count_column, leaf_name
from xgpt.planning.workloads.counts import read_counts
from xgpt.planning.workloads.hash_ids import read_prefixes
from xgpt.planning.workloads.prefixes import Prefix
from xgpt.planning.workloads.table import TraceTable, read_table
from xgpt.planning.workloads.texts import Tokenize, text_tokens
from xgpt.planning.workloads.timestamps import read_times_s
from xgpt.planning.workloads.workload import Lengths, Workload

log = logging.getLogger(__name__)

_RowIndices = NDArray[np.int64]

_MAX_TOKENIZED_ROWS = 10_000
_SAMPLE_TEXTS = 200  # on which the proposers of speculative decoding are tried
_PEEK_CELLS = 100  # the cells of a column that are examined to tell text from counts
_MIN_TIMES_TO_CHECK = 20  # fewer times cannot show whether they look like arrivals
_NUMERIC = re.compile(r"[-\d\s.,']+")


def read_trace(file: TextFile, flags: ColumnFlags, tokenize: Tokenize | None) -> Workload:
    """Returns the trace's requests, sorted by arrival time if it has times.

    A request without input or output tokens counts as failed and is left out. A trace of texts needs `tokenize`.
    """
    table = read_table(file, flags)
    if not table.positions:
        raise InvalidRequest(f"{file.path} holds no requests")
    _reject_aggregated_rows(table)
    rows, inputs, outputs, prefixes = _read_requests(table, tokenize or _no_tokenizer)

    succeeded = (inputs > 0) & (outputs > 0)
    if not succeeded.any():
        raise InvalidRequest(f"{file.path}: every request has 0 tokens of input or of output")
    failed_rows = rows[~succeeded]
    if len(failed_rows):
        log.warning(
            "%s: %d of %d requests failed (0 tokens) and are left out, the first at %s",
            file.path,
            len(failed_rows),
            len(rows),
            f"{table.unit} {table.positions[failed_rows[0]]}",
        )

    kept = np.flatnonzero(succeeded)
    arrivals_s = _read_arrivals_s(table, rows[kept], flags)
    if arrivals_s is not None:
        order = np.argsort(arrivals_s, kind="stable")
        kept = kept[order]
        arrivals_s = arrivals_s[order]
    return Workload(
        file.path.name,
        inputs[kept],
        outputs[kept],
        arrivals_s=arrivals_s,
        failed=len(failed_rows),
        prefixes=prefixes and [prefixes[index] for index in kept.tolist()],
        texts=_sample_texts(table, rows[kept][outputs[kept] > 1], tokenize or _no_tokenizer),
    )


def _sample_texts(table: TraceTable, rows: _RowIndices, tokenize: Tokenize) -> list[SampleText]:
    """Returns the tokens of a random few of the rows, if the trace has both their prompts and their answers."""
    if len(_text_roles(table)) < 2:
        return []
    texts = []
    for row in np.random.default_rng(0).permutation(rows)[:_SAMPLE_TEXTS].tolist():
        prompt = text_tokens(table, row, "input", tokenize)
        texts.append(SampleText([*prompt, *text_tokens(table, row, "output", tokenize)], len(prompt)))
    return texts


def _reject_aggregated_rows(table: TraceTable) -> None:
    """Raises `InvalidRequest` if a row sums up several requests."""
    if "request count" not in table.cells:
        return
    requests = read_counts(table, "request count")
    if requests.max() > 1:
        row = int(np.argmax(requests > 1))
        raise table.error_at(
            table.positions[row],
            f"this row stands for {requests[row]} requests, and a plan needs the lengths of each; "
            "write a distribution file",
        )


def _no_tokenizer(text: object, is_prompt: bool) -> Sequence[int]:
    raise InvalidRequest("this is text, and there is no tokenizer to measure it with; give token counts")


def _read_requests(table: TraceTable, tokenize: Tokenize) -> tuple[_RowIndices, Lengths, Lengths, list[Prefix] | None]:
    """Returns the rows that are used, with their two lengths and any prefixes. A long trace of texts is sampled."""
    text_roles = _text_roles(table)
    rows = _rows_to_tokenize(table) if text_roles else np.arange(len(table.positions))

    lengths = {
        role: np.zeros(len(rows), np.int64) if role in text_roles else read_counts(table, role)[rows]
        for role in ("input", "output")
    }
    prefixes = []
    for index, row in enumerate(rows.tolist() if text_roles else []):
        tokens = {role: text_tokens(table, row, role, tokenize) for role in sorted(text_roles)}
        for role in text_roles:
            lengths[role][index] = len(tokens[role])
        if "input" in tokens:
            prefixes.append(Prefix.of_tokens([*tokens["input"], *tokens.get("output", ())]))

    inputs = lengths["input"]
    for role in table.cells.keys() & {"cache read", "cache written"}:
        inputs = inputs + read_counts(table, role)[rows]
    if "blocks" in table.cells and not prefixes:
        return rows, inputs, lengths["output"], read_prefixes(table, rows.tolist(), inputs)
    return rows, inputs, lengths["output"], prefixes or None


def _text_roles(table: TraceTable) -> set[str]:
    """Returns which of "input" and "output" the trace holds as content, and not as token counts."""
    roles = {role for role in ("input", "output") if _holds_text(table, role)}
    if roles == {"input"} and not is_count_column(table.names["output"]):
        roles.add("output")  # the prompts are text, so these numbers are answers and not counts
    return roles


def _holds_text(table: TraceTable, role: str) -> bool:
    """Returns whether a column holds content to be measured, and not token counts.

    A column with a name like "output" may hold either, so its first cells decide.
    """
    if role not in table.cells:
        return True  # the output is then part of a conversation
    cells = table.cells[role]
    if is_count_column(table.names[role]) and not any(isinstance(cell, list) for cell in cells[:_PEEK_CELLS]):
        return False
    filled = list(islice((str(cell) for cell in cells if cell not in (None, "")), _PEEK_CELLS))
    non_numeric = [cell for cell in filled if not _NUMERIC.fullmatch(cell)]
    return len(non_numeric) > len(filled) / 2


def _rows_to_tokenize(table: TraceTable) -> _RowIndices:
    rows = np.arange(len(table.positions))
    if len(rows) <= _MAX_TOKENIZED_ROWS:
        return rows
    log.info("%s: measuring %d of its %d texts", table.path, _MAX_TOKENIZED_ROWS, len(rows))
    if "time" in table.cells:
        return rows[:_MAX_TOKENIZED_ROWS]  # only consecutive rows keep the arrival rate
    return np.sort(np.random.default_rng(0).choice(rows, _MAX_TOKENIZED_ROWS, replace=False))


def _read_arrivals_s(table: TraceTable, rows: _RowIndices, flags: ColumnFlags) -> NDArray[np.float64] | None:
    """Returns each row's time since the earliest arrival, or None if the trace has no usable times.

    Unreadable times are an error only if times are needed or the user named their column.
    """
    if "time" not in table.cells:
        return None
    try:
        times_s = read_times_s(table, rows.tolist(), flags)
        if times_s.max() == times_s.min():
            return None
        if len(times_s) >= _MIN_TIMES_TO_CHECK:
            order = np.argsort(times_s, kind="stable")
            _reject_durations(table, order, flags)
            _reject_outliers(table, rows[order], times_s[order])
    except InvalidRequest as error:
        if flags.needs_times or flags.time:
            raise
        log.warning("%s; arrival times are ignored", error)
        return None
    return times_s - float(times_s.min())


def _reject_durations(table: TraceTable, order: _RowIndices, flags: ColumnFlags) -> None:
    """Raises `InvalidRequest` if a column that is merely called "time" is far from sorted, as durations would be."""
    name = table.names["time"]
    has_vague_name = not flags.time and re.fullmatch("time[mun]?s?", leaf_name(name))
    if has_vague_name and abs(np.corrcoef(order, np.arange(len(order)))[0, 1]) < 0.5:
        raise InvalidRequest(f"{table.path}: {name} is in no order, like durations; if it is not, give --time-column")


def _reject_outliers(table: TraceTable, sorted_rows: _RowIndices, sorted_times_s: NDArray[np.float64]) -> None:
    """Raises `InvalidRequest` if one gap takes over 99% of the trace's duration and cuts off under 5% of its rows."""
    gaps_s = np.diff(sorted_times_s)
    widest = int(np.argmax(gaps_s))
    gaps_beyond = min(widest, len(gaps_s) - 1 - widest)
    if gaps_s[widest] > 0.99 * gaps_s.sum() and gaps_beyond < len(gaps_s) / 20:
        is_near_end = 2 * widest > len(gaps_s)
        outlier = sorted_rows[widest + 1] if is_near_end else sorted_rows[widest]
        raise table.error_at(table.positions[outlier], f"this {table.names['time']} lies far from nearly all others")
