"""Checks the texts and the free-form JSON values in a request, so that they can be sent and tokenized."""

import json
from typing import Annotated, Any

from pydantic import AfterValidator

MAX_NESTING = 64  # of lists and objects in JSON


def check_unicode(text: str) -> str:
    try:
        text.encode()
    except UnicodeEncodeError as error:
        raise ValueError(f"holds half of a surrogate pair at character {error.start}") from None
    return text


Text = Annotated[str, AfterValidator(check_unicode)]


def is_too_deep(value: object) -> bool:
    """Returns whether lists and dictionaries are nested deeper than `MAX_NESTING`."""
    level = [value]
    for _ in range(MAX_NESTING + 1):
        containers = [item for item in level if isinstance(item, list | dict)]
        if not containers:
            return False
        level = [item for outer in containers for item in (outer.values() if isinstance(outer, dict) else outer)]
    return True


def _integer(digits: str) -> float:
    """Reads an integer. One that needs more than the 64 bits which a message has for it becomes a float."""
    return int(digits) if -(2**63) <= int(digits) < 2**64 else float(digits)


def checked_json(value: object, max_bytes: int) -> Any:
    """Returns a copy of a value as JSON would carry it. Raises `ValueError` if it is not JSON, or too large."""
    try:
        text = check_unicode(json.dumps(value, ensure_ascii=False, allow_nan=False, separators=(",", ":")))
    except (TypeError, RecursionError) as error:
        raise ValueError(f"is not JSON: {error}") from None
    if (size := len(text.encode())) > max_bytes:
        raise ValueError(f"has {size} bytes as JSON; the limit is {max_bytes}")
    copy = json.loads(text, parse_int=_integer)
    if is_too_deep(copy):
        raise ValueError(f"is nested deeper than {MAX_NESTING} levels, the limit")
    return copy
