"""Writes a reply of OpenAI's Responses API."""

import time
import uuid
from collections.abc import Iterable, Iterator, Sequence
from itertools import count

from xgpt.serving.http.apis.blocks import BlockEvent, BlockSequence, OutputBlock
from xgpt.serving.http.apis.writer import Json, encode_events
from xgpt.serving.http.errors import error_body
from xgpt.serving.http.relay import ChoiceDelta
from xgpt.serving.http.schemas import ApiRequest

_ID_PREFIXES = {"reasoning": "rs", "text": "msg", "call": "fc"}
_EVENT_NAMES = {"reasoning": "reasoning_text", "text": "output_text", "call": "function_call_arguments"}
# A response repeats these fields of its request, or else these defaults.
_REPEATED_FIELDS: Json = {
    "instructions": None,
    "max_output_tokens": None,
    "metadata": {},
    "reasoning": None,
    "text": {"format": {"type": "text"}},
    "tool_choice": "auto",
    "tools": [],
}


def _item_id(block: OutputBlock) -> str:
    return f"{_ID_PREFIXES[block.kind]}_{block.id}"


def _part(block: OutputBlock) -> Json:
    if block.kind == "reasoning":
        return {"type": "reasoning_text", "text": block.text}
    return {"type": "output_text", "text": block.text, "annotations": [], "logprobs": []}


class ResponsesWriter:
    """Implements `ReplyWriter`. `body` holds the request's fields as they were sent."""

    def __init__(self, request: ApiRequest, model: str, body: Json) -> None:
        self._prompt_tokens = len(request.prompts[0].tokens)
        self._output = BlockSequence()
        self._sequence_numbers = count()
        self._fields = {name: body.get(name, default) for name, default in _REPEATED_FIELDS.items()} | {
            "id": f"resp_{uuid.uuid4().hex}",
            "object": "response",
            "created_at": int(time.time()),
            "model": model,
            "parallel_tool_calls": request.sampling.parallel_tool_calls,
            "temperature": request.sampling.temperature,
            "top_p": request.sampling.top_p,
            "store": False,
            "error": None,
            "incomplete_details": None,
        }

    def full_response(self, deltas: Sequence[ChoiceDelta]) -> Json:
        for delta in deltas:
            list(self._output.add(delta))
        return self._final_response()

    def stream_start(self, first_deltas: Sequence[ChoiceDelta]) -> bytes:
        response: Json = self._fields | {"status": "in_progress", "output": [], "usage": None}
        return self._encode({"type": f"response.{name}", "response": response} for name in ("created", "in_progress"))

    def stream_output(self, deltas: Sequence[ChoiceDelta]) -> bytes:
        return self._encode(
            event for delta in deltas for change in self._output.add(delta) for event in self._events(change)
        )

    def stream_end(self) -> bytes:
        response = self._final_response()
        return self._encode([{"type": f"response.{response['status']}", "response": response}])

    def stream_error(self, error: Exception) -> bytes:
        """The first event also has a chat's shape of an error, which makes the openai package raise it."""
        body = error_body(error)
        cause = body["error"]
        failed = {"status": "failed", "error": {"code": "server_error", "message": cause["message"]}}
        return self._encode(
            [
                cause | body | {"type": "error"},
                {"type": "response.failed", "response": self._fields | {"output": [], "usage": None} | failed},
            ]
        )

    def _encode(self, events: Iterable[Json]) -> bytes:
        return encode_events(
            (event | {"sequence_number": next(self._sequence_numbers)} for event in events), named=True
        )

    def _final_response(self) -> Json:
        output = self._output
        is_cut = output.finish_reason == "length"
        return self._fields | {
            "status": "incomplete" if is_cut else "completed",
            "incomplete_details": {"reason": "max_output_tokens"} if is_cut else None,
            "output": list(map(self._item, output.blocks)),
            "usage": {
                "input_tokens": self._prompt_tokens,
                "input_tokens_details": {"cached_tokens": output.cached_tokens, "cache_write_tokens": 0},
                "output_tokens": output.output_tokens,
                "output_tokens_details": {"reasoning_tokens": output.details.reasoning_tokens},
                "total_tokens": self._prompt_tokens + output.output_tokens,
            },
        }

    def _item(self, block: OutputBlock) -> Json:
        """Returns a block that has either just opened or has closed."""
        is_cut = self._output.finish_reason == "length" and block is self._output.blocks[-1] and not block.call
        status = "in_progress" if not block.pieces else "incomplete" if is_cut else "completed"
        item = {"id": _item_id(block), "status": status}
        if block.call:
            name = block.call["function"]["name"]
            return item | {"type": "function_call", "call_id": block.call["id"], "name": name, "arguments": block.text}
        content = [_part(block)] if block.pieces else []
        if block.kind == "reasoning":
            return item | {"type": "reasoning", "summary": [], "content": content}
        return item | {"type": "message", "role": "assistant", "content": content}

    def _events(self, event: BlockEvent) -> Iterator[Json]:
        block = event.block
        name = f"response.{_EVENT_NAMES[block.kind]}"
        item_place = {"output_index": block.index}
        place: Json = item_place | {"item_id": _item_id(block)} | ({} if block.call else {"content_index": 0})
        logprobs: Json = {"logprobs": []} if block.kind == "text" else {}
        if event.change == "opened":
            yield {"type": "response.output_item.added", **item_place, "item": self._item(block)}
            if not block.call:
                yield {"type": "response.content_part.added", **place, "part": _part(block)}
        elif event.change == "grown":
            yield {"type": f"{name}.delta", **place, "delta": block.pieces[-1], **logprobs}
        else:
            if block.call:
                yield {"type": f"{name}.done", **place, "name": block.call["function"]["name"], "arguments": block.text}
            else:
                yield {"type": f"{name}.done", **place, "text": block.text, **logprobs}
                yield {"type": "response.content_part.done", **place, "part": _part(block)}
            yield {"type": "response.output_item.done", **item_place, "item": self._item(block)}
