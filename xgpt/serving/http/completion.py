"""Runs a completion request and sends its HTTP response, as one JSON body or as server-sent events."""

import asyncio
import json

from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from xgpt.serving.host.tasks import first_of
from xgpt.serving.http.apis.writer import ReplyWriter
from xgpt.serving.http.relay import ChoiceDelta, Relay, open_relay
from xgpt.serving.http.schemas import ApiRequest
from xgpt.transport.connection import Connector

_EVENT_STREAM_HEADERS = [
    (b"content-type", b"text/event-stream"),
    (b"cache-control", b"no-cache"),
    (b"x-accel-buffering", b"no"),  # keeps nginx from buffering the stream
]


async def _wait_for_disconnect(receive: Receive) -> None:
    while (await receive())["type"] != "http.disconnect":
        pass


class CompletionResponse(Response):
    """Generates the output of a request when Starlette sends the response. A client that disconnects cancels it.

    Even a stream sends its status line only with the first token, so that a request which the head refuses still gets
    an HTTP error status.
    """

    def __init__(self, request: ApiRequest, writer: ReplyWriter, connector: Connector) -> None:
        self._request = request
        self._writer = writer
        self._connector = connector

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        response = await first_of(self._generate(send), _wait_for_disconnect(receive))
        if response:
            await response(scope, receive, send)

    async def _generate(self, send: Send) -> Response | None:
        """Returns the complete response, or None if the output was streamed through `send`."""
        connection = await self._connector.connect()
        with open_relay(self._request, connection) as relay:
            await relay.submit()
            deltas = await relay.next_deltas()
            if self._request.response_options.stream:
                await self._stream(relay, deltas, send)
                return None
            # Without streaming, the head sends each choice as a single delta.
            while relay.unfinished_choices:
                deltas += await relay.next_deltas()
        body = await asyncio.to_thread(lambda: json.dumps(self._writer.full_response(deltas)))
        return Response(body, media_type="application/json")

    async def _stream(self, relay: Relay, deltas: list[ChoiceDelta], send: Send) -> None:
        """Sends `deltas` and all later output as events."""
        await send({"type": "http.response.start", "status": 200, "headers": _EVENT_STREAM_HEADERS})
        writer = self._writer
        try:
            events = writer.stream_start(deltas) + writer.stream_output(deltas)
            while relay.unfinished_choices:
                if events:
                    await send({"type": "http.response.body", "body": events, "more_body": True})
                events = writer.stream_output(await relay.next_deltas())
            events += writer.stream_end()
        except Exception as error:  # the status has been sent, so the error becomes the last event
            events = writer.stream_error(error)
        await send({"type": "http.response.body", "body": events})
