"""Reads arguments that stand in <parameter=NAME> tags. A text has no quotes there, so the schema tells it from JSON."""

import json
import re
from collections.abc import Mapping
from typing import Any

from xgpt.serving.tokenization.replies.raw_json import value_end

PARAMETER_END = "</parameter>"

_PARAMETER_START = re.compile(r"\s*<parameter=([^>]*)>\n?")
_FUNCTION_END = re.compile(r"\s*</function>")
_PYTHON_CONSTANTS = {"True": "true", "False": "false", "None": "null"}  # chat templates write them so
_TYPE_BY_FIRST_CHARACTER = {"{": "object", "[": "array", "t": "boolean", "f": "boolean", "n": "null", '"': "string"}
_ANNOTATIONS = {"title", "description", "default", "examples", "deprecated"}


def is_bare_text(schema: object) -> bool:
    """Returns whether a schema allows any text, or lists the texts that it allows. Such a value is never quoted."""
    if not (isinstance(schema, dict) and schema.get("type") == "string"):
        return False
    return schema.keys() - _ANNOTATIONS <= {"type", "enum"}


def _allowed_types(schema: object) -> set[str] | None:
    """Returns the JSON types that a schema allows, or None if it takes more than a glance to tell."""
    if not isinstance(schema, dict):
        return None
    if isinstance(named := schema.get("type"), str | list):
        names = [named] if isinstance(named, str) else named
        return {"number" if name == "integer" else str(name) for name in names}
    if isinstance(options := schema.get("anyOf"), list):
        types = list(map(_allowed_types, options))
        return None if None in types else {name for names in types for name in names or ()}
    return None


def _as_json(value: str, schema: object) -> str:
    candidate = _PYTHON_CONSTANTS.get(value.strip(), value.strip())
    if not is_bare_text(schema) and value_end(candidate, 0) == len(candidate):
        types = _allowed_types(schema)
        if types is None or "string" not in types or _TYPE_BY_FIRST_CHARACTER.get(candidate[0], "number") in types:
            return candidate
    return json.dumps(value, ensure_ascii=False)


def read_parameters(text: str, start: int, schema: Mapping[str, Any]) -> tuple[str, int] | None:
    """Returns the arguments from `start` on as a JSON object, and the index after them, or None if they do not end."""
    properties = schema.get("properties")
    members = []
    while tag := _PARAMETER_START.match(text, start):
        own_schema = properties.get(tag[1]) if isinstance(properties, dict) else None
        # The end tag may also occur inside a JSON string.
        json_end = None if is_bare_text(own_schema) else value_end(text, tag.end())
        end = text.find(PARAMETER_END, json_end or tag.end())
        if end < 0:
            return None
        value = text[tag.end() : end].removesuffix("\n")
        members.append(f"{json.dumps(tag[1], ensure_ascii=False)}: {_as_json(value, own_schema)}")
        start = end + len(PARAMETER_END)
    return ("{" + ", ".join(members) + "}", start) if _FUNCTION_END.match(text, start) else None
