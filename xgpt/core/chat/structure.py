"""The two ways to ask for structured output: OpenAI's `response_format`, and vLLM's `structured_outputs`."""

import json
import reprlib
from typing import Annotated, Any, NamedTuple

from pydantic import BaseModel, BeforeValidator

from xgpt.core.chat.values import checked_json

MAX_GRAMMAR_BYTES = 2**18  # of a schema, a regular expression, a grammar or a list of choices, as JSON

_ANY_OBJECT = {"type": "object"}
_TYPES_BY_KIND: dict[str, tuple[type, ...]] = {
    "json": (dict, bool),
    "regex": (str,),
    "grammar": (str,),
    "choice": (list,),
}
# These tune vLLM's own grammars, and leave an answer valid either way.
_HINTS = ("disable_any_whitespace", "disable_additional_properties", "disable_fallback", "whitespace_pattern")


class Structure(NamedTuple):
    """Says what the text of an answer must match."""

    kind: str  # "json", "regex", "grammar" or "choice"
    value: Any  # a JSON schema, a regular expression, a grammar in Lark or GBNF, or a list of texts
    field: str  # the request's field that gave it


def _checked_response_format(given: Any) -> dict[str, Any]:
    """Also accepts a pydantic class, which stands for its schema."""
    if isinstance(given, type) and issubclass(given, BaseModel):
        given = {"type": "json_schema", "json_schema": {"schema": given.model_json_schema()}}
    kind = given.get("type") if isinstance(given, dict) else None
    if kind in ("text", "json_object") and given.get("schema") is None:
        return {"type": kind}
    if kind not in ("json_schema", "json_object"):
        raise ValueError(
            f"should be an object whose type is text, json_object or json_schema, not {reprlib.repr(given)}"
        )
    holder = given.get("json_schema", given)  # llama.cpp has the schema beside the type
    schema = holder.get("schema") if isinstance(holder, dict) else None
    if not isinstance(schema, dict | bool):
        raise ValueError('the type json_schema needs "json_schema": {"schema": {...}}')
    return {"type": "json_schema", "json_schema": {"schema": checked_json(schema, MAX_GRAMMAR_BYTES)}}


def _checked_structured_outputs(given: Any) -> dict[str, Any]:
    if not isinstance(given, dict):
        raise ValueError(f"should be an object, not {reprlib.repr(given)}")
    fields = {key: value for key, value in given.items() if value is not None and value is not False}
    fields = {key: value for key, value in fields.items() if key not in _HINTS}
    if not fields:
        return {}
    if fields == {"json_object": True}:
        return {"json": _ANY_OBJECT}
    kind, value = next(iter(fields.items()))
    if len(fields) > 1 or kind not in _TYPES_BY_KIND:
        raise ValueError(f"takes one of choice, regex, grammar, json and json_object, not {reprlib.repr(list(fields))}")
    value = checked_json(value, MAX_GRAMMAR_BYTES)
    if kind == "json" and isinstance(value, str):
        value = checked_json(_parsed_schema(value), MAX_GRAMMAR_BYTES)
    if not isinstance(value, _TYPES_BY_KIND[kind]):
        raise ValueError(f"{reprlib.repr(value)} is not a value for {kind}")
    if isinstance(value, list) and set(map(type, value)) != {str}:
        raise ValueError("choice should be a list of one text or more")
    return {kind: value}


def _parsed_schema(text: str) -> object:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"the schema is not JSON: {error}") from None


ResponseFormat = Annotated[dict[str, Any], BeforeValidator(_checked_response_format)]
StructuredOutputs = Annotated[dict[str, Any], BeforeValidator(_checked_structured_outputs)]


def structures_in(response_format: dict[str, Any], structured_outputs: dict[str, Any]) -> list[Structure]:
    """Returns what the two checked fields ask for."""
    structures = [Structure(kind, value, "structured_outputs") for kind, value in structured_outputs.items()]
    if response_format["type"] != "text":
        schema = response_format.get("json_schema", {"schema": _ANY_OBJECT})["schema"]
        structures.append(Structure("json", schema, "response_format"))
    return structures
