"""Refuses the options of OpenAI and vLLM that xgpt does not implement, unless their value has no effect."""

import reprlib
from typing import Any

from xgpt.core.errors import InvalidField, InvalidRequest
from xgpt.core.request import Request

# Each unsupported option, with the values that have no effect. Null has no effect for any option.
NEUTRAL_VALUES: dict[str, tuple[object, ...]] = {
    "add_generation_prompt": (True,),
    "bad_words": ([],),
    "best_of": (1,),
    "chat_template_kwargs": ({},),
    "continue_final_message": (False,),
    "echo": (False,),
    "function_call": ("none", "auto"),
    "functions": ([],),
    "include_stop_str_in_output": (False,),
    "length_penalty": (1,),
    "logit_bias": ({},),
    "min_p": (0,),
    "min_tokens": (0,),
    "modalities": (["text"],),
    "parallel_tool_calls": (True, False),
    "priority": (0,),
    "reasoning_effort": ("none",),
    "repetition_penalty": (1,),
    "response_format": ({"type": "text"},),
    "service_tier": ("auto", "default"),
    "skip_special_tokens": (True,),
    "spaces_between_special_tokens": (True,),
    "store": (False,),
    "suffix": ("",),
    "tool_choice": ("none", "auto"),
    "tools": ([],),
    "top_logprobs": (0,),
    "use_beam_search": (False,),
}
_MAX_NAME_CHARACTERS = 64  # an error message abbreviates the name of an option that is longer


def _always_generates(min_tokens: object, sampling: Request) -> bool:
    """Returns whether `min_tokens` is met anyway, because no end token or stop can end the output early."""
    runs_to_max_tokens = sampling.ignore_eos and not (sampling.stop or sampling.stop_token_ids)
    return runs_to_max_tokens and type(min_tokens) is int and 0 <= min_tokens <= (sampling.max_tokens or 0)


def refuse_unsupported(unused_fields: dict[str, Any], sampling: Request, n: int, *, is_chat: bool) -> None:
    """Raises `InvalidRequest` for the first of `unused_fields` that is unknown or would change the response."""
    neutral_values = NEUTRAL_VALUES | {"best_of": (1, n), "add_special_tokens": (not is_chat,)}
    for name, value in unused_fields.items():
        if name == "min_tokens" and _always_generates(value, sampling):
            continue
        if value not in neutral_values.get(name, ()):
            cause = "xgpt does not support this option here; leave it out"
            if name.isidentifier() and len(name) <= _MAX_NAME_CHARACTERS:
                raise InvalidField(f"{name}: {cause}", name)
            raise InvalidRequest(f"{reprlib.repr(name)}: {cause}")
