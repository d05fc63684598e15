"""Renders a checkpoint's chat template. It is a stranger's code, so it runs in a sandbox and for a limited time."""

import json
import re
import time
from collections.abc import Mapping
from contextvars import ContextVar
from datetime import datetime
from pathlib import Path
from typing import Any, NoReturn

import jinja2
from jinja2 import nodes
from jinja2.runtime import Context
from jinja2.sandbox import ImmutableSandboxedEnvironment

from xgpt.core.errors import InvalidRequest
from xgpt.files.text import encoding_fault, from_json, open_text

MAX_RENDER_S = 5.0  # of processor time
MAX_TEMPLATE_CHARACTERS = 2**20
_MAX_CHARACTERS = 2**27  # of the whole text, and of a text that is multiplied
_MAX_INTEGER_BITS = 2**16  # arithmetic on larger numbers would hold the interpreter's lock, and so the head's loop

_deadline_s = ContextVar[float]("deadline_s")


def _refuse(message: str) -> NoReturn:
    raise jinja2.TemplateError(message)


@jinja2.pass_context  # so that Jinja never evaluates it while compiling
def _in_time(context: Context, value: Any) -> Any:
    """Returns `value`, unless the rendering has taken too long."""
    if time.thread_time() > _deadline_s.get():
        _refuse(f"it has run for more than {MAX_RENDER_S:g} s")
    return value


def _check_product(left: Any, right: Any) -> None:
    for one, other in ((left, right), (right, left)):
        if isinstance(one, int) and one.bit_length() > _MAX_INTEGER_BITS:
            _refuse("it computes a number that is too large")
        if isinstance(one, int) and isinstance(other, str | list | tuple) and one * len(other) > _MAX_CHARACTERS:
            _refuse("it repeats a text or a list too often")


class _Sandbox(ImmutableSandboxedEnvironment):
    """Checks the time at the start of every loop and call, and refuses arithmetic that would not end."""

    intercepted_binops = frozenset({"*", "**"})

    def __init__(self) -> None:
        super().__init__(trim_blocks=True, lstrip_blocks=True, extensions=["jinja2.ext.loopcontrols"])
        self.filters["in_time"] = _in_time
        self.filters["tojson"] = lambda value, **options: json.dumps(value, **{"ensure_ascii": False} | options)
        self.globals.update(raise_exception=_refuse, strftime_now=lambda form: datetime.now().strftime(form))

    def load(self, source: str) -> jinja2.Template:
        # "generation" blocks only mark text for training; "with" blocks change nothing either.
        tree = self.parse(re.sub(r"(\{%[-+]?\s*(?:end)?)generation\b", r"\1with", source))
        for loop in list(tree.find_all(nodes.For)):
            loop.iter = nodes.Filter(loop.iter, "in_time", [], [], None, None, lineno=loop.lineno)
        return self.from_string(tree.set_environment(self))  # type: ignore[arg-type]

    def call(self, context: Context, function: Any, /, *arguments: Any, **options: Any) -> Any:
        return super().call(context, _in_time(context, function), *arguments, **options)

    def call_binop(self, context: Context, operator: str, left: Any, right: Any) -> Any:
        if operator == "*":
            _check_product(left, right)
        elif isinstance(left, int) and isinstance(right, int) and left.bit_length() * right > _MAX_INTEGER_BITS:
            _refuse("it computes a number that is too large")
        return super().call_binop(context, operator, left, right)


class ChatTemplate:
    """Holds a template's source, and compiles it on first use, so that a broken one fails only chats."""

    def __init__(self, source: str) -> None:
        self._source = source
        self._template: jinja2.Template | None = None

    def render(self, variables: Mapping[str, Any]) -> str:
        """Returns the template's text, or raises `InvalidRequest`."""
        _deadline_s.set(time.thread_time() + MAX_RENDER_S)
        parts = []
        characters = 0
        try:
            self._template = self._template or _Sandbox().load(self._source)
            for part in self._template.generate(variables):
                parts.append(part)
                characters += len(part)
                if characters > _MAX_CHARACTERS:
                    _refuse(f"it writes more than {_MAX_CHARACTERS} characters")
        except Exception as error:  # a template can cause an error of any type
            raise InvalidRequest(f"the chat template refused these messages: {error}") from None
        return "".join(parts)


def read_chat_template(path: Path) -> str:
    """Returns the template in a file: plain Jinja, or JSON with the key "chat_template" as checkpoints have it."""
    with open_text(path) as file:
        source = file.start(MAX_TEMPLATE_CHARACTERS + 1)
    if len(source) > MAX_TEMPLATE_CHARACTERS:
        raise InvalidRequest(f"{path} has more than {MAX_TEMPLATE_CHARACTERS} characters, the limit for a template")
    if error := encoding_fault(source):
        raise InvalidRequest(f"{path}: {error}")
    if isinstance(stored := from_json(source), dict):
        source = str(stored.get("chat_template"))
    if "messages" not in source or "{" not in source:
        raise InvalidRequest(f"{path} holds no chat template, which is Jinja that writes out `messages`")
    try:
        _Sandbox().load(source)
    except (jinja2.TemplateError, RecursionError) as error:
        line = f" at line {error.lineno}" if isinstance(error, jinja2.TemplateSyntaxError) else ""
        raise InvalidRequest(f"{path} is not a valid Jinja template{line}: {error}") from None
    return source
