"""Prepares a user's JSON schema for llguidance. Whatever the result allows, the user's schema allows too."""

from collections.abc import Iterator
from copy import deepcopy
from typing import Any

Json = dict[str, Any]

# One space after a comma or a colon, and none elsewhere: an answer cannot lose itself in white space, and more of
# its tokens are forced. Chat templates write JSON in the same way, so an answer that is sent back hits the cache.
_LAYOUT = {"whitespace_flexible": False, "item_separator": ", ", "key_separator": ": "}

_SINGLE_KEYWORDS = ("items", "additionalItems", "additionalProperties")
_LIST_KEYWORDS = ("anyOf", "oneOf", "allOf", "prefixItems", "items")
_MAP_KEYWORDS = ("properties", "patternProperties", "$defs", "definitions")
_ROOT = "xgpt_root"


def _subschemas(schema: object) -> Iterator[Json]:
    """Yields the schema and all schemas within it."""
    if not isinstance(schema, dict):
        return
    yield schema
    for keyword, value in schema.items():
        if keyword in _LIST_KEYWORDS and isinstance(value, list):
            children = value
        elif keyword in _MAP_KEYWORDS and isinstance(value, dict):
            children = list(value.values())
        else:
            children = [value] if keyword in _SINGLE_KEYWORDS else []
        for child in children:
            yield from _subschemas(child)


def _combines_objects(schema: Json) -> bool:
    """Returns whether one value may have to meet several schemas, of which each lists only some properties."""
    sources = schema.keys() & {"properties", "required", "minProperties", "anyOf", "$ref"}
    has_alternatives = not sources.isdisjoint({"anyOf", "$ref"})
    return "allOf" in schema or "oneOf" in schema or (has_alternatives and len(sources) > 1)


def _lists_its_properties(schema: Json) -> bool:
    properties = schema.get("properties")
    required = schema.get("required", [])
    if not (properties and isinstance(properties, dict) and isinstance(required, list)):
        return False
    asks_for_more = schema.keys() & {"additionalProperties", "patternProperties", "minProperties", "enum", "const"}
    return not asks_for_more and all(isinstance(name, str) and name in properties for name in required)


def prepared(schema: Json | bool) -> Json:
    """Returns the schema with a fixed layout. Objects that list properties get no others, or a model may never stop."""
    if isinstance(schema, bool):
        return prepared({} if schema else {"allOf": [False]})
    copy = deepcopy(schema)
    parts = list(_subschemas(copy))
    if not any(map(_combines_objects, parts)):
        for part in filter(_lists_its_properties, parts):
            part["additionalProperties"] = False
    return copy | {"x-guidance": _LAYOUT}


def arguments_schema(function: Json) -> Json:
    """Returns the schema of a function's arguments, which are always an object."""
    parameters = function.get("parameters", {})
    if parameters.keys() <= {"type", "properties", "required", "title", "description"} and not (
        parameters.get("properties") or parameters.get("required")
    ):
        return {"type": "object", "additionalProperties": False}
    return dict(parameters, type="object")


def standing_alone(part: Json | bool, root: Json) -> Json | bool:
    """Returns a part of the schema `root` as a schema of its own, whose references still lead into `root`."""
    if not any("$ref" in subschema for subschema in _subschemas(part)):
        return part
    assert isinstance(part, dict)
    own_root = {keyword: value for keyword, value in root.items() if keyword != "$id"}
    alone = deepcopy(part) | {"$defs": {_ROOT: deepcopy(own_root)}}
    for subschema in _subschemas(alone):
        if isinstance(reference := subschema.get("$ref"), str) and reference.startswith("#"):
            subschema["$ref"] = f"#/$defs/{_ROOT}{reference[1:]}"
    return alone
