"""The lengths of prompts and answers that a trace holds as text."""

from collections.abc import Callable
from typing import Any

from xgpt.core.errors import InvalidRequest
from xgpt.files.text import encoding_fault, from_json
from xgpt.planning.workloads.columns import leaf
from xgpt.planning.workloads.table import TraceTable

Turns = list[dict[str, str]]  # each with a role and a content
TokenCounter = Callable[[str | Turns, bool], int]  # the tokens of a prompt, or else of an answer

_ROLES = {"human": "user", "gpt": "assistant", "chatgpt": "assistant"}  # ShareGPT's


def _turns(cell: Any) -> Turns:
    turns = from_json(cell) if isinstance(cell, str) else cell
    if not (isinstance(turns, list) and all(isinstance(turn, dict) for turn in turns)):
        raise InvalidRequest("a conversation should be a list of messages")
    found = []
    for turn in turns:
        role, content = str(turn.get("role") or turn.get("from")), turn.get("content") or turn.get("value") or ""
        if isinstance(content, list):
            content = "".join(str(part.get("text", "")) for part in content if isinstance(part, dict))
        found.append({"role": _ROLES.get(role, role), "content": str(content)})
    return found


def _tokens(cell: Any, measure: TokenCounter, *, is_prompt: bool) -> int:
    if isinstance(cell, list):
        if all(isinstance(token, int) for token in cell):
            return len(cell)
        cell = _turns(cell) if is_prompt else "".join(turn["content"] for turn in _turns(cell))
    text = "".join(turn["content"] for turn in cell) if isinstance(cell, list) else "" if cell is None else str(cell)
    if fault := encoding_fault(text):
        raise fault
    return measure(cell if isinstance(cell, list) else text, is_prompt) if text.strip() else 0


def measured(table: TraceTable, row: int, role: str, measure: TokenCounter) -> int:
    """Without a column of answers, a conversation's last answer is the output, and all before it the input."""
    cell = table.cells.get(role, table.cells["input"])[row]
    try:
        if role == "input" and "extra" in table.cells and (extra := table.cells["extra"][row]):
            cell = f"{cell}\n\n{extra}"
        if cell and "output" not in table.cells:
            turns = _turns(cell)
            last = max((place for place, turn in enumerate(turns) if turn["role"] == "assistant"), default=0)
            cell = turns[:last] if role == "input" else turns[last : last + 1]
        elif cell and leaf(table.names[role]) in ("messages", "conversations"):
            cell = _turns(cell)
        tokens = _tokens(cell, measure, is_prompt=role == "input")
        if tokens and role == "input" and "system" in table.cells:
            tokens += _tokens(table.cells["system"][row], measure, is_prompt=False)
        return tokens
    except InvalidRequest as error:
        raise table.fault(table.numbers[row], error) from None
