"""Tokenizes the prompts and answers that a trace holds as text, chat messages or token ids."""

from collections.abc import Callable, Sequence
from typing import Any

from xgpt.core.errors import InvalidRequest
from xgpt.files.text import encoding_fault, from_json
from xgpt.planning.workloads.columns import is_conversation_column
from xgpt.planning.workloads.table import TraceTable

Turns = list[dict[str, str]]  # chat messages, each with a "role" and a "content"
# Returns the tokens of a text or a conversation. The flag is true for a prompt, which gets special tokens.
Tokenize = Callable[[str | Turns, bool], Sequence[int]]

_SHAREGPT_ROLES = {"human": "user", "gpt": "assistant", "chatgpt": "assistant"}


def text_tokens(table: TraceTable, row: int, role: str, tokenize: Tokenize) -> Sequence[int]:
    """Returns the tokens of a row's "input" or "output". An input begins with the row's system prompt."""
    is_prompt = role == "input"
    try:
        tokens = _content_tokens(_content(table, row, role), tokenize, is_prompt=is_prompt)
        if tokens and is_prompt and "system" in table.cells:
            return [*_content_tokens(table.cells["system"][row], tokenize, is_prompt=False), *tokens]
        return tokens
    except InvalidRequest as error:
        raise table.error_at(table.positions[row], error) from None


def _content(table: TraceTable, row: int, role: str) -> Any:
    """Returns a row's input or output.

    If the trace has no output column, the input column holds conversations. The last answer in one is then the
    output, and all messages before that answer are the input.
    """
    cell = table.cells.get(role, table.cells["input"])[row]
    if role == "input" and "extra" in table.cells and (extra := table.cells["extra"][row]):
        cell = f"{cell}\n\n{extra}"
    if not cell:
        return cell
    if "output" not in table.cells:
        turns = _parse_turns(cell)
        last_answer = max((index for index, turn in enumerate(turns) if turn["role"] == "assistant"), default=0)
        return turns[:last_answer] if role == "input" else turns[last_answer : last_answer + 1]
    if is_conversation_column(table.names[role]):
        return _parse_turns(cell)
    return cell


def _content_tokens(content: Any, tokenize: Tokenize, *, is_prompt: bool) -> Sequence[int]:
    """Returns the tokens of a text, a list of messages or a list of token ids. A blank text has none."""
    turns = None
    if isinstance(content, list):
        if all(isinstance(token, int) for token in content):
            return content
        turns = _parse_turns(content)
        text = "".join(turn["content"] for turn in turns)
    else:
        text = "" if content is None else str(content)
    if error := encoding_fault(text):
        raise error
    if not text.strip():
        return []
    # Only a prompt keeps its messages, to which the tokenizer may apply the chat template.
    return tokenize(turns if turns and is_prompt else text, is_prompt)


def _parse_turns(cell: Any) -> Turns:
    """Returns the messages of a conversation in OpenAI's or ShareGPT's format, given as a list or as JSON text."""
    messages = from_json(cell) if isinstance(cell, str) else cell
    if not (isinstance(messages, list) and all(isinstance(message, dict) for message in messages)):
        raise InvalidRequest("a conversation should be a list of messages")
    turns = []
    for message in messages:
        role = str(message.get("role") or message.get("from"))
        content = message.get("content") or message.get("value") or ""
        if isinstance(content, list):
            content = "".join(str(part.get("text", "")) for part in content if isinstance(part, dict))
        turns.append({"role": _SHAREGPT_ROLES.get(role, role), "content": str(content)})
    return turns
