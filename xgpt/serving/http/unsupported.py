"""Decides what happens to the fields of a request that xgpt does not implement.

Clients send hints that no server can foresee, so an unknown field is ignored. A field that is known to change the
answer is refused, unless its value turns it off.
"""

import logging
from typing import Any

from xgpt.core.errors import InvalidField

log = logging.getLogger(__name__)

# Each unsupported option, with the values that have no effect. Null has no effect for any option.
NEUTRAL_VALUES: dict[str, tuple[object, ...]] = {
    # Of OpenAI:
    "audio": (),
    "best_of": (1,),
    "function_call": ("none", "auto"),
    "functions": ([],),
    "modalities": (["text"],),
    "moderation": (),
    "suffix": ("",),
    "web_search_options": (),
    # Of the other route:
    "echo": (False,),
    "max_completion_tokens": (),
    "messages": (),
    "prompt": (),
    "reasoning_effort": ("none",),
    "top_logprobs": (0,),
    # Of vLLM and SGLang:
    "add_generation_prompt": (True,),
    "allowed_token_ids": (),
    "bad_words": ([],),
    "chat_template": (),
    "continue_final_message": (False,),
    "documents": ([],),
    "ebnf": (),
    "include_stop_str_in_output": (False,),
    "length_penalty": (1,),
    "logits_processors": ([],),
    "lora_path": (),
    "no_stop_trim": (False,),
    "prompt_embeds": (),
    "prompt_logprobs": (),
    "regex": (),
    "return_tokens_as_token_ids": (False,),
    "skip_special_tokens": (True,),
    "spaces_between_special_tokens": (True,),
    "stop_regex": ([],),
    "structural_tag": (),
    "truncate_prompt_tokens": (),
    "use_beam_search": (False,),
    # Of llama.cpp:
    "dry_multiplier": (0,),
    "dynatemp_range": (0,),
    "lora": ([],),
    "mirostat": (0,),
    "n_predict": (-1,),
    "n_probs": (0,),
    "repeat_penalty": (1,),
    "top_n_sigma": (-1, 0),
    "typical_p": (1,),
    "xtc_probability": (0,),
    # Of transformers:
    "max_new_tokens": (),
    "no_repeat_ngram_size": (0,),
    "num_beams": (1,),
}
# These are known to leave an answer's meaning alone, so they are ignored without a word.
HINTS = {
    *("user", "metadata", "request_id", "safety_identifier", "store", "service_tier", "priority", "verbosity"),
    *("prompt_cache_key", "prompt_cache_retention", "prompt_cache_options", "cache_prompt"),
    *("prediction", "include_obfuscation"),
}
_MAX_LOGGED_NAMES = 256  # so that a client cannot fill the log or the memory
_MAX_NAME_CHARACTERS = 64

_logged_names: set[str] = set()


def note_ignored(name: str) -> None:
    """Logs the name of a field that is ignored, the first time that it comes."""
    name = name[:_MAX_NAME_CHARACTERS]
    if name not in _logged_names and name not in HINTS and len(_logged_names) < _MAX_LOGGED_NAMES:
        _logged_names.add(name)
        log.warning("ignoring the unknown field %a in HTTP requests", name)


def refuse_unsupported(unused_fields: dict[str, Any], n: int, *, is_chat: bool) -> None:
    """Raises `InvalidField` for the first of `unused_fields` that would change the answer, and ignores the others."""
    neutral_values = NEUTRAL_VALUES | {"best_of": (1, n), "add_special_tokens": (not is_chat,)}
    for name, value in unused_fields.items():
        if name not in neutral_values:
            note_ignored(name)
        elif value not in neutral_values[name]:
            raise InvalidField(f"{name}: xgpt does not support this option here; leave it out", name)
