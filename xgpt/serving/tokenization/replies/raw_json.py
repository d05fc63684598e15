"""Finds JSON values in a text without converting them, so that numbers keep the digits that the model wrote."""

import json
from collections.abc import Iterator
from typing import NoReturn


def _refuse_constant(name: str) -> NoReturn:
    raise ValueError(f"{name} is not JSON")


_DECODER = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=_refuse_constant)


def value_end(text: str, start: int) -> int | None:
    """Returns the index after the JSON value at `start`, or None if no whole value stands there."""
    try:
        return _DECODER.raw_decode(text, start)[1]
    except (ValueError, RecursionError):
        return None


def items(container: str) -> Iterator[str]:
    """Yields the text of each item of a valid JSON list, or of each key and each value of a valid object."""
    start = 1
    while True:
        while container[start] in " \t\r\n,:":
            start += 1
        if not (end := value_end(container, start)):
            return
        yield container[start:end]
        start = end
