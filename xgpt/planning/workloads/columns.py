"""Decides which column of a trace has which role, such as the input, the output or the arrival time.

Column names are compared by their letters and digits alone, ignoring case.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

from xgpt.core.errors import InvalidRequest

UNITS_S = {"days": 86400.0, "s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}

_COUNT_SUFFIX = "(tokens?|toks|tokencount|lens?|lengths?)"
_INPUT_COUNT = f"(n|num)?(input|prompt|context|prefill|request){_COUNT_SUFFIX}(total)?|isl"
_OUTPUT_COUNT = f"(n|num)?(output|completion|generated|decode|response|answer){_COUNT_SUFFIX}(total)?|osl"
_CONVERSATION = "messages|conversations"
# The name patterns of each role, the most reliable first. Two columns that match the same pattern are ambiguous.
_PATTERNS = {
    "input": (_INPUT_COUNT, _CONVERSATION, "instruction", "(prompt|input|question)(text|ids|tokenids)?"),
    "output": (_OUTPUT_COUNT, "(answer|response|completion|output)(text|ids|tokenids)?"),
    "time": (
        "(arrivedat|arrival|arrivaltime|timestamp)(s|ms|us|ns)?",
        "(created|createdat|starttimes?|time)(s|ms|us|ns)?",
    ),
    "extra": ("input|context",),  # the rest of a prompt that begins with an instruction
    "system": ("system(prompt|message)?",),
    "blocks": ("(block)?hashids|blockhashes",),  # an id for each block of the prompt, the same wherever a prefix is
    # Some logs count the prompt's cached tokens separately from its other tokens.
    "cache read": ("cachereadinputtokens",),
    "cache written": ("cachecreationinputtokens",),
    # In an aggregated log, this is the number of requests that one row stands for.
    "request count": ("(n|num)(model)?requests", "count|frequency"),
}


class ColumnFlags(NamedTuple):
    """Holds the values of --input-column, --output-column and --time-column."""

    input: str | None = None
    output: str | None = None
    time: str | None = None  # NAME or NAME:UNIT
    needs_times: bool = False  # arrival times will be used, so unreadable or ambiguous ones are an error

    @property
    def time_unit(self) -> str | None:
        """Returns the unit at the end of --time-column, if there is a known one."""
        _, colon, unit = (self.time or "").rpartition(":")
        return unit if colon and unit in UNITS_S else None

    def column_for(self, role: str) -> str | None:
        """Returns the name of the column that the user gave for this role, if any."""
        time_column = self.time.rpartition(":")[0] if self.time and self.time_unit else self.time
        return {"input": self.input, "output": self.output, "time": time_column}.get(role)


def _normalize(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.lower())


def leaf_name(name: str) -> str:
    """Returns the normalized last part of a dotted name: "prompttokens" for "usage.prompt_tokens"."""
    return _normalize(name.rpartition(".")[2])


def is_count_column(name: str) -> bool:
    """Returns whether the name says that the column holds token counts."""
    return any(re.fullmatch(pattern, leaf_name(name)) for pattern in (_INPUT_COUNT, _OUTPUT_COUNT))


def is_list_of_counts(name: str) -> bool:
    """Returns whether the name, such as "input_lens", says that one field holds the lengths of many requests."""
    return is_count_column(name) and leaf_name(name).endswith(("lens", "lengths"))


def is_conversation_column(name: str) -> bool:
    """Returns whether the name says that the column holds lists of chat messages."""
    return bool(re.fullmatch(_CONVERSATION, leaf_name(name)))


def matching_columns(names: Sequence[str], role: str, flags: ColumnFlags) -> list[int]:
    """Returns the indices of the columns that match the user's flag for a role, or else its best matching pattern."""
    if given := flags.column_for(role):
        wanted = _normalize(given)
        exact = [index for index, name in enumerate(names) if _normalize(name) == wanted]
        return exact or [index for index, name in enumerate(names) if leaf_name(name) == wanted]
    for pattern in _PATTERNS[role]:
        indices = [index for index, name in enumerate(names) if re.fullmatch(pattern, leaf_name(name))]
        if indices:
            return indices
    return []


def has_lengths(names: Sequence[str], flags: ColumnFlags) -> bool:
    """Returns whether the columns give both an input and an output. A conversation contains its own output."""
    inputs = matching_columns(names, "input", flags)
    if not inputs:
        return False
    if not flags.output and is_conversation_column(names[inputs[0]]):
        return True
    return bool(matching_columns(names, "output", flags))


def choose_columns(names: Sequence[str], flags: ColumnFlags) -> dict[str, int]:
    """Returns the column index of each role that is present.

    Raises `InvalidRequest` if a role that is needed is missing or ambiguous. Other such roles are left out.
    """
    chosen = {}
    for role in _PATTERNS:
        indices = matching_columns(names, role, flags)
        must_be_unique = role in ("input", "output") or (role == "time" and flags.needs_times)
        if len(indices) > 1 and must_be_unique:
            candidates = " or ".join(repr(names[index]) for index in indices[:4])
            raise InvalidRequest(f"the {role} may be in {candidates}; choose with --{role}-column")
        if len(indices) == 1:
            chosen[role] = indices[0]
        elif flags.column_for(role) or role == "input" or (role == "output" and not has_lengths(names, flags)):
            raise _missing_column_error(names, role, flags)
    if chosen["input"] == chosen.get("output"):
        raise InvalidRequest(f"{names[chosen['input']]!r} cannot be both the input and the output")
    if leaf_name(names[chosen["input"]]) != "instruction":
        chosen.pop("extra", None)
    return chosen


def _missing_column_error(names: Sequence[str], role: str, flags: ColumnFlags) -> InvalidRequest:
    listed = ", ".join(repr(name[:40]) for name in names[:12])
    if given := flags.column_for(role):
        return InvalidRequest(f"there is no column {given!r} among {listed}")
    return InvalidRequest(
        f"none of {listed} is known as the {role}; name the columns with --input-column and --output-column"
    )
