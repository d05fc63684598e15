"""Writes the grammar of a whole reply: any reasoning, and then calls or the answer's text."""

import json
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Literal

from llguidance import regex_to_lark

from xgpt.core.chat.structure import Structure
from xgpt.core.errors import InvalidRequest
from xgpt.core.request import Request
from xgpt.serving.grammars.lark import ANY_TEXT, LarkBuilder, one_of, quoted
from xgpt.serving.grammars.schemas import arguments_schema, prepared, standing_alone
from xgpt.serving.tokenization.replies.formats import NAME, CallFormat, ReplyFormat
from xgpt.serving.tokenization.replies.parameter_tags import PARAMETER_END, is_bare_text

# Where a prompt leaves the model: free to begin reasoning, inside its reasoning, or past it.
ReasoningState = Literal["before", "inside", "after"]

_TAG_KEYWORDS = {"type", "properties", "required", "additionalProperties", "$defs", "definitions"}
_ANNOTATIONS = {"title", "description", "$schema", "$id", "$comment", "examples", "default"}


def needs_grammar(request: Request) -> bool:
    has_strict_tool = any(function.get("strict") for function in request.callable_tools.values())
    return bool(request.structure or request.needs_call or has_strict_tool)


def text_grammar(structure: Structure) -> str:
    """Returns the grammar of a text that continues a prompt, and so has no reasoning and no calls."""
    builder = LarkBuilder({})
    return builder.build(_structured_text(builder, structure))


def reply_grammar(
    request: Request,
    format: ReplyFormat,
    state: ReasoningState,
    special_tokens: Mapping[str, int],
    *,
    binds_all_tools: bool,
) -> str:
    """Returns the grammar of a chat's reply, for a request that `needs_grammar`.

    Without `binds_all_tools`, only strict tools are held to their schemas, and the others take any object.
    """
    builder = LarkBuilder(special_tokens)
    schemas = {
        name: arguments_schema(function) if binds_all_tools or function.get("strict") else None
        for name, function in request.callable_tools.items()
    }
    answer = _answer(
        builder, request, format, partial(_calls, builder, format.calls, schemas, request.allows_several_calls)
    )
    reasoning = format.reasoning
    if not reasoning or state == "after" or _spells_out(request.structure, reasoning.closer):
        return builder.build(answer)
    rest = f"{builder.marker(reasoning.closer, after_any_text=True)} {builder.fixed(reasoning.separator)}"
    if state == "inside":
        return builder.build(f"{rest} {answer}")
    return builder.build(f"({builder.marker(reasoning.opener)} {rest})? {answer}")


def _spells_out(structure: Structure | None, marker: str) -> bool:
    """Returns whether a user's own grammar names the marker, and so describes the reasoning too."""
    return structure is not None and structure.kind != "json" and marker in str(structure.value).replace("\\", "")


def _answer(builder: LarkBuilder, request: Request, format: ReplyFormat, calls: Callable[..., str]) -> str:
    if request.needs_call:
        return calls()
    structure = request.structure
    opener = builder.fixed(format.reasoning.answer_opener) if format.reasoning else ""
    text = f"{opener} {_structured_text(builder, structure) if structure else ANY_TEXT}"
    if not structure:
        return one_of([calls(beside_free_text=True), text])
    return one_of([calls(), text]) if structure.kind == "json" and request.callable_tools else text


def _structured_text(builder: LarkBuilder, structure: Structure) -> str:
    match structure.kind:
        case "json":
            return builder.embed(json_schema=prepared(structure.value))
        case "choice":
            return builder.embed(lark_grammar="start: CHOICE\nCHOICE: " + " | ".join(map(quoted, structure.value)))
        case "regex":
            pattern = regex_to_lark(structure.value, "d")
            return builder.embed(lark_grammar=f"start: /{pattern}/" if pattern else 'start: ""')
        case _:
            return builder.embed(lark_or_gbnf=structure.value)


def _calls(
    builder: LarkBuilder,
    format: CallFormat,
    schemas: Mapping[str, dict[str, Any] | None],
    allows_several: bool,
    *,
    beside_free_text: bool = False,
) -> str:
    """Returns one call or more. Beside free text, the grammar takes over once the model has written the trigger."""
    arguments = {name: builder.rule(_arguments(builder, format, schema, name)) for name, schema in schemas.items()}

    def call(before: str, trigger: str = "") -> str:
        options = []
        for head in (before + head for head in format.heads):
            start = trigger if head.startswith(trigger) else ""
            named = (
                f"{builder.fixed(head.removeprefix(start).replace(NAME, name))} {arguments[name]}" for name in arguments
            )
            marker = builder.marker(start, after_any_text=not format.is_leading) if start else ""
            options.append(f"{marker} {one_of(named)}")
        return builder.rule(f"{one_of(options)} {builder.fixed(format.tail)}")

    first = call(format.opening, format.trigger if beside_free_text else "")
    if format.separator is None or not allows_several:
        return f"{first} {builder.fixed(format.closing)}"
    return f"{first} ({builder.fixed(format.separator)} {call('')})* {builder.fixed(format.closing)}"


def _arguments(builder: LarkBuilder, format: CallFormat, schema: dict[str, Any] | None, function_name: str) -> str:
    if format.has_parameter_tags:
        return _tagged_arguments(builder, schema, function_name)
    return builder.embed(json_schema=prepared(schema or {"type": "object"}))


def _tagged_arguments(builder: LarkBuilder, schema: dict[str, Any] | None, function_name: str) -> str:
    bare_text = builder.marker(PARAMETER_END, after_any_text=True)
    if schema is None:
        return rf'("<parameter=" /[^>\n]+>\n/ {bare_text} "\n")*'
    properties = schema.get("properties", {})
    required = schema.get("required", [])
    if unknown := sorted(schema.keys() - _TAG_KEYWORDS - _ANNOTATIONS):
        raise InvalidRequest(f"this model's calls cannot be held to {unknown[0]} in the parameters of {function_name}")
    if not (
        isinstance(properties, dict) and isinstance(required, list) and set(map(str, required)) <= properties.keys()
    ):
        raise InvalidRequest(f"the parameters of {function_name} should list every required name under properties")
    tags = []
    for name, own_schema in properties.items():
        if ">" in name or not isinstance(own_schema, dict | bool):
            raise InvalidRequest(f"this model's calls cannot have the parameter {json.dumps(name)[:64]}")
        end = quoted(f"\n{PARAMETER_END}")
        if not is_bare_text(own_schema):
            value = f"{builder.embed(json_schema=prepared(standing_alone(own_schema, schema)))} {end}"
        elif isinstance(own_schema, dict) and isinstance(options := own_schema.get("enum"), list):
            value = one_of(quoted(f"{option}\n{PARAMETER_END}") for option in options if isinstance(option, str))
        else:
            value = bare_text
        tag = " ".join([quoted(f"<parameter={name}>\n"), value, quoted("\n")])
        tags.append(tag if name in required else f"({tag})?")
    return " ".join(tags) or '""'
