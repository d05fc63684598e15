"""The API server's routes."""

import asyncio
import time
from collections.abc import Callable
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
from xgpt.serving.http.access import access_error
from xgpt.serving.http.apis import tokens
from xgpt.serving.http.apis.completions import TokenFormatter
from xgpt.serving.http.apis.routes import GENERATION_ROUTES, GenerationRoute
from xgpt.serving.http.apis.translation import renaming_fields
from xgpt.serving.http.apis.writer import Json
from xgpt.serving.http.completion import CompletionResponse
from xgpt.serving.http.config import ApiServerConfig, ServedModel
from xgpt.serving.http.errors import error_response
from xgpt.serving.http.head_query import ThrottledQuery
from xgpt.serving.http.parsing import check_model, decode_body, tokenized
from xgpt.serving.tokenization.vocabulary import Vocabulary
from xgpt.transport.client_messages import MAX_MESSAGE_BYTES, AskMetrics, AskStatus
from xgpt.transport.connection import Connector
from xgpt.transport.endpoints import parse_endpoint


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
    return error_response(request.scope["path"], error)


async def _handle_disconnect(request: Request, error: Exception) -> Response:
    """Keeps a client that left while sending its body out of the error log. Nobody reads the response."""
    return Response(status_code=400)


class ApiApp:
    """Serves the APIs, /health and /metrics as an ASGI application. Only /health is exempt from access control."""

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
                *(
                    Route(path, partial(self._generate, route), methods=["POST"])
                    for path, route in GENERATION_ROUTES.items()
                ),
                Route("/v1/messages/count_tokens", partial(self._tokenize, tokens.count_tokens), methods=["POST"]),
                Route("/tokenize", partial(self._tokenize, tokens.tokenize), methods=["POST"]),
                Route("/detokenize", partial(self._tokenize, tokens.detokenize), methods=["POST"]),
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
        error = None if scope["path"] == "/health" else access_error(Headers(scope=scope), self._config)
        respond = error_response(scope["path"], error) if error else self._starlette
        with suppress(asyncio.CancelledError):  # shutdown cancels the responses that slow clients are still reading
            await respond(scope, receive, send)

    async def _generate(self, route: GenerationRoute, request: Request) -> Response:
        # Parsing includes tokenizing, which must not hold up other streams.
        return await asyncio.to_thread(self._parse, route, await _read_body(request))

    def _parse(self, route: GenerationRoute, body: bytes) -> Response:
        fields = decode_body(body)
        checked = route.check(fields, self._config)
        with renaming_fields(route.own_names):
            api_request = tokenized(checked, self._vocabulary, self._config.spec)
        writer = route.writer(api_request, fields, self._config, self._formatter)
        return CompletionResponse(api_request, writer, self._connector)

    async def _tokenize(
        self, answer: Callable[[Json, ServedModel, TokenFormatter], Json], request: Request
    ) -> Response:
        body = await _read_body(request)
        return await asyncio.to_thread(lambda: JSONResponse(answer(decode_body(body), self._config, self._formatter)))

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
