"""The routes, and who may use them."""

import asyncio
import hmac
import json
import math
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from starlette.applications import Starlette
from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route
from starlette.types import Receive, Scope, Send

from xgpt.core.errors import Error, Unavailable
from xgpt.serving.host.tasks import first_of
from xgpt.serving.http.config import ApiServerConfig
from xgpt.serving.http.errors import error_body, error_response
from xgpt.serving.http.relay import ChoiceDelta, Relay, relay
from xgpt.serving.http.responses import ResponseBuilder, Speller
from xgpt.serving.http.schemas import ApiRequest, check_model, parse_request
from xgpt.serving.tokenization.prompts import Vocabulary
from xgpt.transport.client_messages import MAX_MESSAGE_BYTES, AskMetrics, AskStatus, ToServer
from xgpt.transport.connection import Connector
from xgpt.transport.endpoints import parse_endpoint

_ANSWER_S = 5  # after which the head counts as stuck
_SPACING_S = 0.1
_EVENTS = [(b"content-type", b"text/event-stream"), (b"cache-control", b"no-cache"), (b"x-accel-buffering", b"no")]


class _Question:
    """However many callers there are, the head is asked at most ten times a second."""

    def __init__(self, link: Connector, kind: Callable[..., ToServer]) -> None:
        self._link, self._kind, self._asked_s = link, kind, -math.inf
        self._open: asyncio.Task[dict[str, Any] | Error] | None = None

    async def _ask(self) -> dict[str, Any] | Error:
        await asyncio.sleep(max(0, self._asked_s + _SPACING_S - time.monotonic()))
        self._asked_s, self._open = time.monotonic(), None
        try:
            async with asyncio.timeout(_ANSWER_S):
                return await (await self._link.connect()).ask(self._kind)
        except TimeoutError:
            return Unavailable(f"the server has not answered in {_ANSWER_S} s")
        except Error:
            return Unavailable("the server has shut down")

    async def __call__(self) -> dict[str, Any]:
        self._open = self._open or asyncio.create_task(self._ask())
        if isinstance(answer := await asyncio.shield(self._open), Error):
            raise Unavailable(str(answer))
        return answer


def _events(*values: object) -> bytes:
    """In ASCII: some clients end a line at any of Unicode's line breaks."""
    return "".join(f"data: {json.dumps(value, separators=(',', ':'))}\n\n" for value in values).encode()


async def _departure(receive: Receive) -> None:
    while (await receive())["type"] != "http.disconnect":
        pass


class _Generated(Response):
    """Its status waits for the first token, so that a refusal by the head can still be one."""

    def __init__(self, ask: ApiRequest, answers: ResponseBuilder, link: Connector) -> None:
        self._ask, self._answers, self._link = ask, answers, link

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if response := await first_of(self._answer(send), _departure(receive)):
            await response(scope, receive, send)

    async def _answer(self, send: Send) -> Response | None:
        with relay(self._ask, await self._link.connect()) as running:
            await running.start()
            pieces = await running.take()
            if self._ask.manner.stream:
                await self._stream(running, pieces, send)
                return None
            while running.open:
                pieces += await running.take()
        body = await asyncio.to_thread(lambda: json.dumps(self._answers.whole(pieces)))
        return Response(body, media_type="application/json")

    async def _stream(self, running: Relay, pieces: list[ChoiceDelta], send: Send) -> None:
        await send({"type": "http.response.start", "status": 200, "headers": _EVENTS})
        answers = self._answers
        try:
            while running.open:
                body = _events(*map(answers.chunk, pieces))
                await send({"type": "http.response.body", "body": body, "more_body": True})
                pieces = await running.take()
            last = _events(*map(answers.chunk, pieces), *answers.last_chunks())
        except Exception as error:
            last = _events(error_body(error))
        await send({"type": "http.response.body", "body": last + b"data: [DONE]\n\n"})


async def _body(request: Request) -> bytes:
    too_large = HTTPException(413, f"the body is larger than {MAX_MESSAGE_BYTES} bytes, the limit")
    if int(request.headers.get("content-length", 0)) > MAX_MESSAGE_BYTES:
        raise too_large
    if request.headers.get("content-encoding", "identity") != "identity":
        raise HTTPException(415, "a compressed body is not supported")
    body = bytearray()
    async for part in request.stream():
        body += part
        if len(body) > MAX_MESSAGE_BYTES:
            raise too_large
    return bytes(body)


class Api:
    def __init__(self, config: ApiServerConfig) -> None:
        self._config, self._created = config, int(time.time())
        self._vocabulary = Vocabulary(config.tokenizer) if config.tokenizer else None
        self._speller, self._link = Speller(self._vocabulary), Connector(parse_endpoint(config.head), 0)
        self._ask_status, self._ask_metrics = _Question(self._link, AskStatus), _Question(self._link, AskMetrics)
        routes = [
            Route("/v1/completions", partial(self._generate, is_chat=False), methods=["POST"]),
            Route("/v1/chat/completions", partial(self._generate, is_chat=True), methods=["POST"]),
            Route("/v1/models", self._models),
            Route("/v1/models/{name:path}", self._models),
            Route("/health", self._health),
            Route("/metrics", self._metrics),
        ]
        handlers = dict.fromkeys((HTTPException, Error, Exception), self._refuse)
        self._app = Starlette(routes=routes, exception_handlers={**handlers, ClientDisconnect: self._ignore})
        self._app.router.redirect_slashes = False

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        refusal = None if scope["path"] == "/health" else self._refusal(Headers(scope=scope))
        with suppress(asyncio.CancelledError):  # the server's end cuts off slow readers
            await (error_response(refusal) if refusal else self._app)(scope, receive, send)

    def _refusal(self, headers: Headers) -> HTTPException | None:
        if "origin" in headers and not self._config.admits_pages:
            return HTTPException(403, "a web page may use this server only if it has an API key")
        scheme, _, shown = headers.get("authorization", "").partition(" ")
        matches = [hmac.compare_digest(shown.strip().encode(), key.encode()) for key in self._config.keys]
        if matches and not (scheme.lower() == "bearer" and any(matches)):
            cause = "the API key is wrong" if shown else "send an API key, as in `Authorization: Bearer KEY`"
            return HTTPException(401, cause, {"WWW-Authenticate": "Bearer"})
        return None

    async def _refuse(self, request: Request, error: Exception) -> Response:
        return error_response(error)

    async def _ignore(self, request: Request, error: Exception) -> Response:
        return Response(status_code=400)

    async def _generate(self, request: Request, *, is_chat: bool) -> Response:
        ask = await asyncio.to_thread(
            parse_request, await _body(request), self._config, self._vocabulary, is_chat=is_chat
        )
        return _Generated(ask, ResponseBuilder(ask, self._config.names[0], self._speller), self._link)

    async def _models(self, request: Request) -> Response:
        config, name = self._config, request.path_params.get("name")
        check_model(name, config)
        model = {"id": config.names[0], "object": "model", "created": self._created, "owned_by": "xgpt"} | {
            "max_model_len": config.spec.context,
            "vocabulary": config.spec.vocabulary,
            "latency_bound_s": config.bound_s,
        }
        return JSONResponse(model if name else {"object": "list", "data": [model]})

    async def _health(self, request: Request) -> Response:
        try:
            status = await self._ask_status()
        except Unavailable:
            return JSONResponse({"status": "unresponsive"}, 503)
        replicas = status["schedule"]["replicas"]
        ready = replicas - len({worker["replica"] for worker in status["workers"] if not worker["ready"]})
        state = (
            "draining" if status["draining"] else "ok" if ready == replicas else "degraded" if ready else "recovering"
        )
        body = {"status": state, "replicas": replicas, "replicas_ready": ready}
        return JSONResponse(body, 200 if state in ("ok", "degraded") else 503)

    async def _metrics(self, request: Request) -> Response:
        return Response((await self._ask_metrics())["text"], media_type="text/plain; version=0.0.4")
