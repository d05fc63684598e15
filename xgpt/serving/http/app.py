"""The API server's routes and their access control."""

import asyncio
import hmac
import time
from contextlib import suppress
from functools import partial

from starlette.applications import Starlette
from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route
from starlette.types import Receive, Scope, Send

from xgpt.core.errors import Error, Unavailable
from xgpt.serving.http.completion import CompletionResponse
from xgpt.serving.http.config import ApiServerConfig
from xgpt.serving.http.errors import error_response
from xgpt.serving.http.head_query import ThrottledQuery
from xgpt.serving.http.parsing import check_model, parse_request
from xgpt.serving.http.responses import ResponseBuilder, TokenFormatter
from xgpt.serving.tokenization.vocabulary import Vocabulary
from xgpt.transport.client_messages import MAX_MESSAGE_BYTES, AskMetrics, AskStatus
from xgpt.transport.connection import Connector
from xgpt.transport.endpoints import parse_endpoint


def _access_error(headers: Headers, config: ApiServerConfig) -> HTTPException | None:
    """Returns the error with which to refuse a request that has these headers, or None if the request may proceed."""
    if "origin" in headers and not config.allows_browser_requests:
        return HTTPException(403, "a web page may use this server only if it has an API key")
    if not config.api_keys:
        return None
    scheme, _, sent_key = headers.get("authorization", "").partition(" ")
    # Every key is compared, each in constant time, so that timing does not reveal a key.
    matches = [hmac.compare_digest(sent_key.strip().encode(), key.encode()) for key in config.api_keys]
    if scheme.lower() == "bearer" and any(matches):
        return None
    message = "the API key is wrong" if sent_key else "send an API key, as in `Authorization: Bearer KEY`"
    return HTTPException(401, message, {"WWW-Authenticate": "Bearer"})


async def _read_body(request: Request) -> bytes:
    """Returns the request's body. A body that is too large is refused without reading it to its end."""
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


def _health_state(replicas: int, ready_replicas: int, *, draining: bool) -> str:
    if draining:
        return "draining"
    if ready_replicas == replicas:
        return "ok"
    return "degraded" if ready_replicas else "recovering"


async def _handle_error(request: Request, error: Exception) -> Response:
    return error_response(error)


async def _handle_disconnect(request: Request, error: Exception) -> Response:
    """Keeps a client that left while sending its body out of the error log. Nobody reads the response."""
    return Response(status_code=400)


class ApiApp:
    """Serves OpenAI's API, /health and /metrics as an ASGI application. Only /health is exempt from access control."""

    def __init__(self, config: ApiServerConfig) -> None:
        self._config = config
        self._created = int(time.time())
        self._vocabulary = Vocabulary(config.tokenizer) if config.tokenizer else None
        self._formatter = TokenFormatter(self._vocabulary)
        self._connector = Connector(parse_endpoint(config.head_endpoint), 0)
        self._status_query = ThrottledQuery(self._connector, AskStatus)
        self._metrics_query = ThrottledQuery(self._connector, AskMetrics)
        self._starlette = Starlette(
            routes=[
                Route("/v1/completions", partial(self._completions, is_chat=False), methods=["POST"]),
                Route("/v1/chat/completions", partial(self._completions, is_chat=True), methods=["POST"]),
                Route("/v1/models", self._models),
                Route("/v1/models/{name:path}", self._models),
                Route("/health", self._health),
                Route("/metrics", self._metrics),
            ],
            exception_handlers={
                HTTPException: _handle_error,
                Error: _handle_error,
                Exception: _handle_error,
                ClientDisconnect: _handle_disconnect,
            },
        )
        self._starlette.router.redirect_slashes = False

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        error = None if scope["path"] == "/health" else _access_error(Headers(scope=scope), self._config)
        respond = error_response(error) if error else self._starlette
        with suppress(asyncio.CancelledError):  # shutdown cancels the responses that slow clients are still reading
            await respond(scope, receive, send)

    async def _completions(self, request: Request, *, is_chat: bool) -> Response:
        body = await _read_body(request)
        # Parsing includes tokenizing, which must not hold up other streams.
        api_request = await asyncio.to_thread(parse_request, body, self._config, self._vocabulary, is_chat=is_chat)
        builder = ResponseBuilder(api_request, self._config.names[0], self._formatter)
        return CompletionResponse(api_request, builder, self._connector)

    async def _models(self, request: Request) -> Response:
        """Describes the one model: by itself if the path names it, and otherwise in a list."""
        config = self._config
        name = request.path_params.get("name")
        check_model(name, config)
        model = {
            "id": config.names[0],
            "object": "model",
            "created": self._created,
            "owned_by": "xgpt",
            # The remaining fields are not part of OpenAI's API.
            "max_model_len": config.spec.context,
            "vocabulary": config.spec.vocabulary,
            "latency_bound_s": config.latency_bound_s,
        }
        return JSONResponse(model if name else {"object": "list", "data": [model]})

    async def _health(self, request: Request) -> Response:
        """Responds with 200 if at least one replica is ready and the server is not draining, and otherwise with 503."""
        try:
            status = await self._status_query.fetch()
        except Unavailable:
            return JSONResponse({"status": "unresponsive"}, 503)
        replicas = status["schedule"]["replicas"]
        starting_replicas = {worker["replica"] for worker in status["workers"] if not worker["ready"]}
        ready_replicas = replicas - len(starting_replicas)
        state = _health_state(replicas, ready_replicas, draining=status["draining"])
        body = {"status": state, "replicas": replicas, "replicas_ready": ready_replicas}
        return JSONResponse(body, 200 if state in ("ok", "degraded") else 503)

    async def _metrics(self, request: Request) -> Response:
        metrics = await self._metrics_query.fetch()
        return Response(metrics["text"], media_type="text/plain; version=0.0.4")
