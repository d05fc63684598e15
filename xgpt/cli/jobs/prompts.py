"""Reads the input of `xgpt run`: requests as JSON Lines, an OpenAI Batch file, a JSON list, CSV or text."""

import json
import logging
import re
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from xgpt.cli.jobs.batch_lines import BatchRequest, check_batch_line, is_batch_line
from xgpt.cli.jobs.own_fields import mistaken_option, refuse_near_misses, take_own_fields
from xgpt.core.errors import InvalidRequest
from xgpt.core.request import Request
from xgpt.files.text import MAX_LINE_CHARACTERS, Header, TextFile, column_name, encoding_fault, from_json, plain_number
from xgpt.serving.http.config import ServedModel

log = logging.getLogger(__name__)

_KNOWN_COLUMNS = {*Request.model_fields, "id"}
# A cell of these columns may hold JSON of this type.
_JSON_COLUMNS = {
    **dict.fromkeys(("messages", "stop", "stop_token_ids", "tools"), list),
    **dict.fromkeys(
        ("logit_bias", "response_format", "structured_outputs", "tool_choice", "chat_template_kwargs"), dict
    ),
}
_INTEGER_COLUMNS = ("max_tokens", "min_tokens", "top_k", "seed")
_FLOAT_COLUMNS = ("temperature", "top_p", "min_p", "presence_penalty", "frequency_penalty", "repetition_penalty")
_MAX_HEADER_CHARACTERS = 4096  # a first line of this length or more is not taken for a header
_ENCODING_HINT = ", or name its encoding, as in --encoding cp1252"  # ends the message about a byte that is not UTF-8

# These patterns detect a file's format from its first line. A file that is named as JSON is a single document if that
# line opens a list of strings or objects, or is a lone brace. Any other file might be plain text, so the test for a
# document is stricter there.
_DOCUMENT_START_IN_JSON_FILE = re.compile(r'\[\s*($|[{"\]])|\{$')
_DOCUMENT_START_IN_OTHER_FILE = re.compile(r'\[\s*($|\{\s*")')
_JSON_REQUEST_START = re.compile(r'\{.*"(prompt|messages|custom_id)"\s*:')

# A request before validation: its location in the file, and either its fields or an `InvalidRequest`.
RawLine = tuple[str, Any]


def digest(value: object) -> int:
    """Returns a 32-bit checksum of a JSON value that does not depend on the order of its keys."""
    return zlib.crc32(json.dumps(value, sort_keys=True).encode())


@dataclass(frozen=True)
class PromptLine:
    """Holds one request of a prompt file, or the error that makes it invalid."""

    where: str  # the location for error messages, such as "line 3" or "item 3"
    request: Request | InvalidRequest
    id: object = None  # the user's own id for the request, which its result repeats
    own_fields: dict[str, Any] = field(default_factory=dict)  # the user's other keys, which it repeats too
    batch: BatchRequest | None = None  # a whole line of a Batch file, of which `request` is the first prompt

    @property
    def copied_fields(self) -> dict[str, Any]:
        """Returns the fields that are copied to the line's result: its id, if it has one, and the user's other keys."""
        return ({} if self.id is None else {"id": self.id}) | self.own_fields

    @property
    def digest(self) -> int:
        """Returns a checksum of the request, which does not depend on the file's format or encoding."""
        if self.batch:
            return digest([self.batch.url, self.batch.body])
        fields = self.request.model_dump(exclude_defaults=True) if isinstance(self.request, Request) else None
        return digest(fields)


class PromptFile:
    """Iterates over the requests in a file, as often as needed.

    Blank lines are skipped. An invalid line is yielded with its error, so that the other lines still run. A problem
    with the whole file raises `InvalidRequest`.
    """

    def __init__(self, file: TextFile, *, as_chat: bool = False, model: ServedModel | None = None) -> None:
        """With `as_chat`, each text prompt becomes a user's message. A Batch file needs the `model`."""
        self._file = file
        self._as_chat = as_chat
        self._model = model
        self._defaults = model.request_defaults if model else {}
        self._warned_of_unknown_columns = False

    def __iter__(self) -> Iterator[PromptLine]:
        validate = self._validate_batch_line if self.is_batch else self._validate
        return (validate(where, fields) for where, fields in self._raw_lines())

    @cached_property
    def is_batch(self) -> bool:
        """Whether this is an OpenAI Batch file, as its first line of valid JSON tells."""
        readable = (fields for _, fields in self._raw_lines() if not isinstance(fields, InvalidRequest))
        return is_batch_line(next(readable, None))

    def _validate_batch_line(self, where: str, fields: Any) -> PromptLine:
        assert self._model
        if isinstance(fields, InvalidRequest):
            return PromptLine(where, fields)
        custom_id = fields.get("custom_id") if isinstance(fields, dict) else None
        try:
            batch = check_batch_line(fields, self._model)
        except InvalidRequest as error:
            return PromptLine(where, error, custom_id)
        return PromptLine(where, batch.checked.inputs[0], custom_id, batch=batch)

    def _validate(self, where: str, fields: Any) -> PromptLine:
        if isinstance(fields, InvalidRequest):
            return PromptLine(where, fields)
        user_id = None
        own_fields: dict[str, Any] = {}
        try:
            if isinstance(fields, dict):
                user_id = fields.pop("id", None)
                own_fields = take_own_fields(fields)
                refuse_near_misses(fields)
                if self._as_chat and isinstance(fields.get("prompt"), str) and fields.get("messages") is None:
                    fields["messages"] = [{"role": "user", "content": fields.pop("prompt")}]
            return PromptLine(where, Request.parse(fields).with_defaults(self._defaults), user_id, own_fields)
        except InvalidRequest as error:
            return PromptLine(where, error, user_id, own_fields)

    def _raw_lines(self) -> Iterator[RawLine]:
        """Detects the format from the file's suffix and its first non-blank line, and reads the file in that format."""
        suffix = self._file.suffix
        first_line = next((line.strip() for line in self._file.lines() if line.strip()), "")
        if suffix in (".csv", ".tsv") or _is_table_header(first_line):
            return self._read_table()
        has_json_suffix = suffix in (".jsonl", ".ndjson", ".json")
        document_start = _DOCUMENT_START_IN_JSON_FILE if has_json_suffix else _DOCUMENT_START_IN_OTHER_FILE
        if document_start.match(first_line):
            return self._read_json_document()
        return self._read_lines(is_json=has_json_suffix or bool(_JSON_REQUEST_START.match(first_line)))

    def _read_lines(self, *, is_json: bool) -> Iterator[RawLine]:
        """Reads JSON Lines, or plain text with one prompt per line."""
        for number, line in enumerate(self._file.lines(), start=1):
            if not line.strip():
                continue
            where = f"line {number}"
            if error := encoding_fault(line, _ENCODING_HINT):
                yield where, error
            elif is_json:
                yield where, from_json(line)
            else:
                yield where, {"prompt": line.rstrip("\r\n")}

    def _read_json_document(self) -> Iterator[RawLine]:
        """Reads a file that is one JSON value: a list of requests or prompts, or a single request."""
        document = self._file.document(MAX_LINE_CHARACTERS, _ENCODING_HINT)
        items = document if isinstance(document, list) else [document]
        for number, item in enumerate(items, start=1):
            fields = {"prompt": item} if isinstance(item, str) else item
            yield f"item {number}", fields

    def _read_table(self) -> Iterator[RawLine]:
        """Reads CSV or TSV, whose header names the request field of each column."""
        header = self._file.find_header(lambda names: "prompt" in names or "messages" in names)
        if not header:
            raise InvalidRequest(f"{self._file.path} has no header with a column named prompt or messages")
        self._check_columns(header.names)
        for number, cells in self._file.rows(header):
            error = encoding_fault("".join(cells), _ENCODING_HINT)
            yield f"line {number}", error or _fields_from_cells(header, cells)

    def _check_columns(self, names: list[str]) -> None:
        """Raises `InvalidRequest` for a duplicate column, and warns once about those that look like options."""
        for name in _KNOWN_COLUMNS:
            if names.count(name) > 1:
                raise InvalidRequest(f"{self._file.path} has two columns named {name}")
        unknown_names = [name for name in names if name and name not in _KNOWN_COLUMNS and mistaken_option(name)]
        if unknown_names and not self._warned_of_unknown_columns:
            log.warning(
                "%s: ignoring the columns %s, which are no options",
                self._file.path,
                ", ".join(map(repr, unknown_names)),
            )
            self._warned_of_unknown_columns = True


def _is_table_header(line: str) -> bool:
    """Returns whether the first line of a file looks like the header of a table, whatever the file's suffix."""
    if not line or len(line) >= _MAX_HEADER_CHARACTERS or line.startswith(("{", "[")):
        return False
    cells = re.split(r"[,;\t|]", line)
    names = {column_name(cell.strip(' "')) for cell in cells}
    if not names & {"prompt", "messages"}:
        return False
    # An unknown name together with a space after a delimiter suggests a sentence, such as "prompt, please".
    return names <= _KNOWN_COLUMNS or not any(cell.startswith(" ") for cell in cells)


def _fields_from_cells(header: Header, cells: list[str]) -> dict[str, Any] | InvalidRequest:
    """Returns the fields in a table's row, or the row's error. An empty cell leaves its option unset."""
    names = header.names
    surplus_cells = cells[len(names) :]
    if "".join(surplus_cells).strip():
        return InvalidRequest(f"{len(cells)} cells under {len(names)} columns; quote text that holds the delimiter")
    fields: dict[str, Any] = {"prompt": None}  # so that a row without one is not blamed for its other cells
    for name, title, cell in zip(names, header.titles, cells, strict=False):
        if name not in _KNOWN_COLUMNS:
            if name and not mistaken_option(name):
                while title in fields:  # two columns have this title
                    title += "_"
                fields[title] = cell
            continue
        value = cell if name in ("prompt", "stop") else cell.strip()
        if not value:
            continue
        if name in _INTEGER_COLUMNS:
            try:
                value = plain_number(value, decimal_commas=header.has_decimal_commas)
            except ValueError as error:
                return InvalidRequest(f"{name}: {value} {error}")
        if name in _FLOAT_COLUMNS and re.fullmatch(r"-?\d,\d+", value):
            value = value.replace(",", ".")  # none of these options reaches a thousand, so this is a decimal comma
        parsed = from_json(value) if name in _JSON_COLUMNS else None
        fields[name] = parsed if isinstance(parsed, _JSON_COLUMNS.get(name, ())) else value
    return fields
