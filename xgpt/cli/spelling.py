"""Rewrites the ways of vLLM's command line that argparse cannot be taught."""

import re
from collections.abc import Sequence

_UNDERSCORED_FLAG = re.compile(r"--[a-z_-]+(?==|$)")
# vLLM's flag takes a value, while xgpt's is a switch.
_GENERATION_CONFIG = {"auto": ["--generation-config"], "vllm": []}


def respelled(arguments: Sequence[str]) -> list[str]:
    """Returns the arguments with hyphens for the underscores in flags, and with --generation-config as a switch."""
    words: list[str] = []
    for position, argument in enumerate(arguments):
        if argument == "--":
            return words + list(arguments[position:])
        if flag := _UNDERSCORED_FLAG.match(argument):
            argument = flag[0].replace("_", "-") + argument[flag.end() :]
        name, _, value = argument.partition("=")
        if name == "--generation-config" and value in _GENERATION_CONFIG:
            words += _GENERATION_CONFIG[value]
        elif words[-1:] == ["--generation-config"] and argument in _GENERATION_CONFIG:
            words[-1:] = _GENERATION_CONFIG[argument]
        else:
            words.append(argument)
    return words
