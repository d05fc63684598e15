"""Tells a user's own keys in a line of `xgpt run`, which its result repeats, from misspelled options."""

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
    "n_predict": "max_tokens",
    "temp": "temperature",
    "do_sample": "temperature",
    "stop_sequences": "stop",
    "top_logprobs": "logprobs",
}
# Options of other engines that would change the answer, and that xgpt does not have.
_UNSUPPORTED = (
    *("n", "best_of", "num_beams", "min_p", "min_tokens", "repetition_penalty", "repeat_penalty", "logit_bias"),
    *("response_format", "guided_json", "tools", "tool_choice", "chat_template_kwargs"),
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
    for name in (*_OPTIONS, *_SYNONYMS, *_UNSUPPORTED):
        wanted = _letters(name)
        similarity = difflib.SequenceMatcher(None, letters, wanted).ratio()
        is_slip = name in _OPTIONS and len(wanted) >= _MIN_FUZZY_LETTERS and similarity >= _MIN_SIMILARITY
        if is_slip or letters == wanted or (name in _OPTIONS and letters == wanted + "s"):
            return _SYNONYMS.get(name, name)
    return None


def take_own_fields(fields: dict[str, Any]) -> dict[str, Any]:
    """Removes the user's own keys from a line's fields, and returns them. Raises `InvalidRequest` for a near miss.

    A key that results have too, such as "index", gets the prefix "input_".
    """
    if not any(name in fields for name in _INPUTS):
        return {}  # one of the other keys is probably meant as the prompt, and validation names it
    keys = [key for key in fields if key not in Request.model_fields]
    own_fields = {}
    for key in keys:
        if option := mistaken_option(key):
            hint = "xgpt does not support this option" if option in _UNSUPPORTED else f"is it {option}?"
            raise InvalidRequest(f"unknown field {reprlib.repr(key)}; {hint}")
        name = key
        while name in _RESULT_FIELDS or (name != key and name in keys):
            name = f"input_{name}"
        own_fields[name] = fields.pop(key)
    return own_fields
