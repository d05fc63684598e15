"""Sorts the unknown keys of an `xgpt run` line: a user's own are copied to the result, and typos are refused."""

import difflib
import re
import reprlib
from functools import lru_cache
from typing import Any

from xgpt.core.errors import InvalidRequest
from xgpt.core.request import Completion, Request

_INPUTS = ("prompt", "messages")
_OPTIONS = [name for name in Request.model_fields if name not in _INPUTS]
# What other engines call xgpt's options.
_SYNONYMS = {
    "max_new_tokens": "max_tokens",
    "max_completion_tokens": "max_tokens",
    "max_output_tokens": "max_tokens",
    "max_length": "max_tokens",
    "min_new_tokens": "min_tokens",
    "n_predict": "max_tokens",
    "temp": "temperature",
    "do_sample": "temperature",
    "stop_sequences": "stop",
    "stop_strings": "stop",
    "stop_words": "stop",
    "top_logprobs": "logprobs",
    "json_schema": "response_format",
    **{f"guided_{kind}": "structured_outputs" for kind in ("json", "regex", "choice", "grammar")},
}
# Options of other engines that would change the answer, and that xgpt does not have.
_UNSUPPORTED = (
    *("n", "best_of", "num_beams", "repeat_penalty"),
    *("bad_words", "typical_p"),
    *("prompt_logprobs", "num_return_sequences", "no_repeat_ngram_size", "allowed_token_ids"),
    *("sampling_params", "generation_config"),
)
_RESULT_FIELDS = {*Completion.model_fields, "error"}
_MIN_FUZZY_LETTERS = 7  # a shorter option has too many ordinary words near it: "step" is no slip for "stop"
_MIN_SIMILARITY = 0.85
_MAX_KEY_CHARACTERS = 64


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


@lru_cache(1024)
def mistaken_option(key: str) -> str | None:
    """Returns the option, supported or not, that a key was probably meant to be. For a user's own key it is None."""
    letters = _letters(key[:_MAX_KEY_CHARACTERS])
    names = [*_OPTIONS, *_SYNONYMS, *_UNSUPPORTED]
    for name in sorted(names, key=lambda name: _letters(name) != letters):  # an exact match comes first
        wanted = _letters(name)
        similarity = difflib.SequenceMatcher(None, letters, wanted).ratio()
        is_slip = len(wanted) >= _MIN_FUZZY_LETTERS and similarity >= _MIN_SIMILARITY
        if is_slip or letters == wanted or (name in _OPTIONS and letters in (wanted + "s", wanted + wanted[-1])):
            return _SYNONYMS.get(name, name)
    return None


def take_own_fields(fields: dict[str, Any]) -> dict[str, Any]:
    """Removes the user's own keys from a line's fields, and returns them.

    A key that results have too, such as "index", gets the prefix "input_".
    """
    if not any(name in fields for name in _INPUTS):
        return {}  # one of the other keys is probably meant as the prompt, and validation names it
    keys = [key for key in fields if key not in Request.model_fields and not mistaken_option(key)]
    own_fields = {}
    for key in keys:
        name = key
        while name in _RESULT_FIELDS or (name != key and name in keys):
            name = f"input_{name}"
        own_fields[name] = fields.pop(key)
    return own_fields


def refuse_near_misses(fields: dict[str, Any]) -> None:
    """Raises `InvalidRequest` for a key that looks like an option and is none, unless its value is null."""
    for key, value in fields.items():
        if value is not None and key not in Request.model_fields and (option := mistaken_option(key)):
            hint = "xgpt does not support this option" if option in _UNSUPPORTED else f"is it {option}?"
            raise InvalidRequest(f"unknown field {reprlib.repr(key)}; {hint}")
