"""What the load generator sends to: xgpt over ZeroMQ, or any server with OpenAI's API."""

import json
import time
from collections.abc import AsyncIterator
from contextlib import aclosing, asynccontextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Protocol

import numpy as np

import xgpt
from xgpt.serving.http.listener import api_keys

if TYPE_CHECKING:
    import aiohttp

Form = Literal["tokens", "text", "chat"]

VOCABULARY = 1000  # ids that a model of unknown size is sure to have
_WORDS = "the of and to in is that it was for on are as with his they at be this from have or by one had not but"
_CONNECT_S = 30


class RequestFailed(Exception):
    """One request has; others may still succeed."""


class Reply(NamedTuple):
    tokens: int
    first_s: float | None  # when its first token came, on the monotonic clock
    queue_s: float | None = None  # as the server tells it


class LoadTarget(Protocol):
    vocabulary: int
    bound_s: float | None

    async def send(self, prompt: list[int], output: int) -> Reply: ...


def _input(prompt: list[int], form: Form) -> dict[str, Any]:
    """As text, each id stands for a word that is one token in most vocabularies."""
    if form == "tokens":
        return {"prompt": prompt}
    text = " ".join(np.take(_WORDS.split(), prompt, mode="wrap"))
    return {"prompt": text} if form == "text" else {"messages": [{"role": "user", "content": text}]}


class _ZeroMQ:
    def __init__(self, client: xgpt.AsyncClient, status: dict[str, Any], form: Form, stream: bool) -> None:
        self._client, self._form, self._stream = client, form, stream
        self.vocabulary: int = status["model"]["vocabulary"]
        self.bound_s: float | None = status["latency_bound_s"]

    async def send(self, prompt: list[int], output: int) -> Reply:
        fields: dict[str, Any] = _input(prompt, self._form) | {"max_tokens": output, "ignore_eos": True}
        try:
            if not self._stream:
                done = await (self._client.chat if "messages" in fields else self._client.generate)(**fields)
                return Reply(len(done.token_ids), None, done.queue_s)
            tokens, first_s = 0, None
            async with aclosing(self._client.stream(**fields)) as chunks:
                async for chunk in chunks:
                    tokens, first_s = tokens + len(chunk.token_ids), first_s or time.monotonic()
            return Reply(tokens, first_s, chunk.queue_s)
        except xgpt.Error as error:
            raise RequestFailed(str(error)) from None


async def _refusal(response: "aiohttp.ClientResponse") -> str:
    text = (await response.content.read(2**12)).decode(errors="replace")
    with suppress(ValueError, LookupError, TypeError):
        text = str(json.loads(text)["error"]["message"])
    return f"status {response.status}: " + "".join(filter(str.isprintable, " ".join(text.split())))[:300]


class _OpenAI:
    def __init__(self, session: "aiohttp.ClientSession", url: str, card: dict[str, Any], form: Form, stream: bool):
        self._session, self._form = session, form
        self._url = url + ("/chat/completions" if form == "chat" else "/completions")
        self._fields = {"model": card["id"], "temperature": 0, "ignore_eos": True, "stream": stream}
        if stream:
            self._fields["stream_options"] = {"include_usage": True}
        self.vocabulary: int = card.get("vocabulary", VOCABULARY)
        self.bound_s: float | None = card.get("latency_bound_s")

    async def send(self, prompt: list[int], output: int) -> Reply:
        from aiohttp import ClientError

        body = self._fields | _input(prompt, self._form) | {"max_tokens": output}
        try:
            async with self._session.post(self._url, json=body, allow_redirects=False) as response:
                if response.status != 200:
                    raise RequestFailed(await _refusal(response))
                if body["stream"]:
                    return await self._read_stream(response)
                return Reply(int((await response.json(content_type=None))["usage"]["completion_tokens"]), None)
        except (ClientError, OSError) as error:
            raise RequestFailed(str(error) or type(error).__name__) from None
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            raise RequestFailed(f"the answer is not in OpenAI's shape ({type(error).__name__}: {error})") from None

    async def _read_stream(self, response: "aiohttp.ClientResponse") -> Reply:
        """Without a usage count, each chunk counts as a token."""
        chunks, tokens, first_s, finished = 0, None, None, False
        async for line in response.content:
            if not line.startswith(b"data:") or (data := line[5:].strip()) == b"[DONE]":
                continue
            if error := (event := json.loads(data)).get("error"):
                raise RequestFailed(ascii(error.get("message") if isinstance(error, dict) else error))
            tokens = event["usage"]["completion_tokens"] if event.get("usage") else tokens
            for choice in event.get("choices") or ():
                delta, finished = choice.get("delta") or {}, finished or bool(choice.get("finish_reason"))
                if delta.get("content") or not (delta.get("role") or finished) or choice.get("text"):
                    chunks, first_s = chunks + 1, first_s or time.monotonic()
        if not finished:
            raise RequestFailed("the stream ended before its answer did")
        return Reply(chunks if tokens is None else int(tokens), first_s or time.monotonic())


async def _model_card(session: "aiohttp.ClientSession", url: str, model: str | None) -> dict[str, Any]:
    from aiohttp import ClientError, ClientTimeout

    try:
        async with session.get(f"{url}/models", allow_redirects=False, timeout=ClientTimeout(_CONNECT_S)) as response:
            if response.status in (401, 403):
                raise xgpt.InvalidRequest(f"{url}: {await _refusal(response)}; see --api-key-file")
            with suppress(ValueError, LookupError, TypeError, StopIteration):
                cards = (await response.json(content_type=None))["data"]
                return dict(next(card for card in cards if model in (None, card["id"])))
    except (ClientError, OSError) as error:
        raise xgpt.Unavailable(f"no server answers at {url}: {str(error) or 'it took too long'}") from None
    if model is None:
        raise xgpt.InvalidRequest(f"{url}/models lists no model; name one with --model")
    return {"id": model}


@asynccontextmanager
async def open_target(
    endpoint: str | None,
    *,
    key: str | None = None,
    api_key_file: Path | None = None,
    model: str | None = None,
    form: Form = "tokens",
    stream: bool = True,
) -> AsyncIterator[LoadTarget]:
    if not (endpoint and endpoint.startswith(("http://", "https://"))):
        async with xgpt.AsyncClient(endpoint, key=key) as client:
            yield _ZeroMQ(client, await client.status(), form, stream)
        return
    try:
        import aiohttp
    except ImportError:
        raise xgpt.InvalidRequest("a URL needs the package aiohttp: pip install aiohttp") from None
    url = endpoint.rstrip("/").removesuffix("/completions").removesuffix("/chat")
    url += "/v1" * (url.count("/") == 2)
    headers = {"Authorization": f"Bearer {keys[0]}"} if (keys := api_keys(api_key_file)) else {}
    # A pool's limit, or a limit on time, would change the load.
    connector, timeout = aiohttp.TCPConnector(limit=0), aiohttp.ClientTimeout(sock_connect=_CONNECT_S)
    async with aiohttp.ClientSession(connector=connector, timeout=timeout, headers=headers) as session:
        yield _OpenAI(session, url, await _model_card(session, url, model), form, stream)
