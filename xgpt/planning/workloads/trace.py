"""A trace file as a workload. Each request keeps its two lengths and its arrival time."""

import logging
import re
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from xgpt.core.errors import InvalidRequest
from xgpt.files.text import TextFile
from xgpt.planning.workloads import numbers
from xgpt.planning.workloads.columns import Flags, holds_counts, leaf
from xgpt.planning.workloads.table import TraceTable, read_table
from xgpt.planning.workloads.texts import TokenCounter, measured
from xgpt.planning.workloads.workload import Lengths, Workload

log = logging.getLogger(__name__)

_ENOUGH_TIMES = 20  # to tell whether they look like arrivals
MOST_TEXTS = 10_000  # rows that are tokenized


def _is_text(table: TraceTable, role: str) -> bool:
    """A column with a name like `output` may hold either. Its first cells tell."""
    if role not in table.cells:
        return True
    if holds_counts(table.names[role]) and not any(isinstance(cell, list) for cell in table.cells[role][:100]):
        return False
    filled = list(islice((str(cell) for cell in table.cells[role] if cell not in (None, "")), 100))
    return sum(not re.fullmatch(r"[-\d\s.,']+", cell) for cell in filled) > len(filled) / 2


def _no_tokenizer(text: object, is_prompt: bool) -> int:
    raise InvalidRequest("this is text, and there is no tokenizer to measure it with; give token counts")


def _lengths(table: TraceTable, measure: TokenCounter) -> tuple[Lengths, Lengths, Lengths]:
    """The rows that were measured, and their input and output lengths."""
    texts, rows = [role for role in ("input", "output") if _is_text(table, role)], np.arange(len(table.numbers))
    if "input" in texts and "output" not in texts and not holds_counts(table.names["output"]):
        texts.append("output")  # answers that are all numbers
    if texts and len(rows) > MOST_TEXTS:
        log.info("%s: measuring %d of its %d texts", table.path, MOST_TEXTS, len(rows))
        # With times, only consecutive rows keep the pace.
        spread = np.sort(np.random.default_rng(0).choice(rows, MOST_TEXTS, replace=False))
        rows = rows[:MOST_TEXTS] if "time" in table.cells else spread
    inputs, outputs = (
        np.array([measured(table, row, role, measure) for row in rows.tolist()], np.int64)
        if role in texts
        else numbers.counts(table, role)[rows]
        for role in ("input", "output")
    )
    for role in table.cells.keys() & {"cache read", "cache written"}:
        inputs = inputs + numbers.counts(table, role)[rows]
    return rows, inputs, outputs


def _check_single_requests(table: TraceTable) -> None:
    if "sums" in table.cells and (sums := numbers.counts(table, "sums")).max() > 1:
        row = int(np.argmax(sums > 1))
        cause = (
            f"this row stands for {sums[row]} requests, and a plan needs the lengths of each; write a distribution file"
        )
        raise table.fault(table.numbers[row], cause)


def _check_arrivals(table: TraceTable, rows: Lengths, times_s: NDArray[np.float64], flags: Flags) -> None:
    name, order = table.names["time"], np.argsort(times_s, kind="stable")
    is_vague = not flags.time and re.fullmatch("time[mun]?s?", leaf(name))
    if is_vague and abs(np.corrcoef(order, np.arange(len(order)))[0, 1]) < 0.5:
        raise InvalidRequest(f"{table.path}: {name} is in no order, like durations; if it is not, give --time-column")
    gaps_s = np.diff(times_s[order])
    place = int(np.argmax(gaps_s))
    if gaps_s[place] > 0.99 * gaps_s.sum() and min(place, len(gaps_s) - 1 - place) < len(gaps_s) / 20:
        odd = order[place + (2 * place > len(gaps_s))]
        raise table.fault(table.numbers[rows[odd]], f"this {name} lies far from nearly all others")


def _times_s(table: TraceTable, rows: Lengths, flags: Flags) -> NDArray[np.float64] | None:
    """Times that cannot be read stop only a plan that needs them."""
    try:
        found = numbers.times_s(table, rows.tolist(), flags) if "time" in table.cells else None
        if found is not None and len(found) >= _ENOUGH_TIMES and found.max() > found.min():
            _check_arrivals(table, rows, found, flags)
    except InvalidRequest as error:
        if flags.needs_times or flags.time:
            raise
        log.warning("%s; arrival times are ignored", error)
        return None
    return found - found.min() if found is not None and found.max() > found.min() else None


def read_trace(file: TextFile, flags: Flags, measure: TokenCounter | None) -> Workload:
    table = read_table(file, flags)
    if not table.numbers:
        raise InvalidRequest(f"{file.path} holds no requests")
    _check_single_requests(table)
    rows, inputs, outputs = _lengths(table, measure or _no_tokenizer)
    good = (inputs > 0) & (outputs > 0)
    if not good.any():
        raise InvalidRequest(f"{file.path}: every request has 0 tokens of input or of output")
    if failed := int((~good).sum()):
        where = f"{table.unit} {table.numbers[rows[np.argmin(good)]]}"
        log.warning(
            "%s: %d of %d requests failed (0 tokens) and are left out, the first at %s",
            file.path,
            failed,
            len(rows),
            where,
        )
    inputs, outputs, times_s = inputs[good], outputs[good], _times_s(table, rows[good], flags)
    if times_s is not None:
        order = np.argsort(times_s, kind="stable")
        inputs, outputs, times_s = inputs[order], outputs[order], times_s[order]
    return Workload(file.path.name, inputs, outputs, arrivals_s=times_s, failed=failed)
