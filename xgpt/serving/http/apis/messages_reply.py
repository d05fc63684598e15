"""Writes a reply of Anthropic's Messages API."""

import json
import math
import uuid
from collections.abc import Sequence

from xgpt.serving.http.apis.blocks import BlockEvent, BlockSequence, OutputBlock
from xgpt.serving.http.apis.messages_request import asks_for_caching
from xgpt.serving.http.apis.writer import Json, encode_events
from xgpt.serving.http.errors import anthropic_error_body
from xgpt.serving.http.relay import ChoiceDelta
from xgpt.serving.http.schemas import ApiRequest

_STOP_REASONS = {"stop": "end_turn", "length": "max_tokens", "tool_calls": "tool_use", None: None}
# The type of each kind's delta, and its field with the text.
_DELTAS = {
    "reasoning": ("thinking_delta", "thinking"),
    "text": ("text_delta", "text"),
    "call": ("input_json_delta", "partial_json"),
}
_MAX_INTEGER_DIGITS = 4000  # Python refuses to convert much longer ones


def _number(digits: str) -> object:
    """Reads a number in a call's arguments. One that could not be written as JSON again stays text."""
    if digits.lstrip("-").isdecimal():
        return int(digits) if len(digits) < _MAX_INTEGER_DIGITS else digits
    return float(digits) if math.isfinite(float(digits)) else digits


def _content_block(block: OutputBlock) -> Json:
    if block.call:
        arguments = json.loads(block.text or "{}", parse_float=_number, parse_int=_number)
        return {"type": "tool_use", "id": block.call["id"], "name": block.call["function"]["name"], "input": arguments}
    if block.kind == "reasoning":
        return {"type": "thinking", "thinking": block.text, "signature": ""}
    return {"type": "text", "text": block.text}


def _event(event: BlockEvent) -> Json:
    block = event.block
    if event.change == "opened":
        return {"type": "content_block_start", "index": block.index, "content_block": _content_block(block)}
    if event.change == "closed":
        return {"type": "content_block_stop", "index": block.index}
    kind, field = _DELTAS[block.kind]
    return {"type": "content_block_delta", "index": block.index, "delta": {"type": kind, field: block.pieces[-1]}}


class MessagesWriter:
    """Implements `ReplyWriter`. `body` holds the request's fields as they were sent."""

    def __init__(self, request: ApiRequest, model: str, body: Json) -> None:
        self._prompt_tokens = len(request.prompts[0].tokens)
        self._reports_cache = asks_for_caching(body)
        self._output = BlockSequence()
        self._fields = {"id": f"msg_{uuid.uuid4().hex}", "type": "message", "role": "assistant", "model": model}

    def full_response(self, deltas: Sequence[ChoiceDelta]) -> Json:
        for delta in deltas:
            list(self._output.add(delta))
        return self._message(self._output.cached_tokens)

    def stream_start(self, first_deltas: Sequence[ChoiceDelta]) -> bytes:
        message = self._message(first_deltas[0].cached_tokens or 0)
        return encode_events([{"type": "message_start", "message": message}], named=True)

    def stream_output(self, deltas: Sequence[ChoiceDelta]) -> bytes:
        return encode_events((_event(event) for delta in deltas for event in self._output.add(delta)), named=True)

    def stream_end(self) -> bytes:
        last = {"type": "message_delta", "delta": self._ending(), "usage": self._usage(self._output.cached_tokens)}
        return encode_events([last, {"type": "message_stop"}], named=True)

    def stream_error(self, error: Exception) -> bytes:
        return encode_events([anthropic_error_body(error)], named=True)

    def _message(self, cached_tokens: int) -> Json:
        content = list(map(_content_block, self._output.blocks))
        return self._fields | {"content": content, **self._ending(), "usage": self._usage(cached_tokens)}

    def _ending(self) -> Json:
        output = self._output
        if output.finish_reason == "stop" and output.details.stop_string:
            return {"stop_reason": "stop_sequence", "stop_sequence": output.details.stop_string}
        return {"stop_reason": _STOP_REASONS[output.finish_reason], "stop_sequence": None}

    def _usage(self, cached_tokens: int) -> Json:
        """In this API the counts of input add up to the prompt, and only a request for caching has cached ones."""
        cached_tokens = cached_tokens if self._reports_cache else 0
        return {
            "input_tokens": self._prompt_tokens - cached_tokens,
            "cache_read_input_tokens": cached_tokens,
            "cache_creation_input_tokens": 0,
            "output_tokens": self._output.output_tokens,
        }
