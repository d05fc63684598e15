"""Sends single requests for the load generator: to xgpt over ZeroMQ, or to any server with OpenAI's API."""

import json
import secrets
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import aclosing, asynccontextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Protocol

import numpy as np

import xgpt
from xgpt.serving.http.listener import api_keys

if TYPE_CHECKING:
    import aiohttp

PromptForm = Literal["tokens", "text", "chat"]

DEFAULT_VOCABULARY = 1000  # the number of token ids to draw from if the server does not report its vocabulary size
_WORDS = "the of and to in is that it was for on are as with his they at be this from have or by one had not but"
_CONNECT_TIMEOUT_S = 30
_MAX_ERROR_BODY_BYTES = 2**12
_MAX_ERROR_CHARACTERS = 300


class RequestFailed(Exception):
    """One request has failed. Other requests may still succeed."""


class RequestRejected(RequestFailed):
    """The server turned the request away because it is overloaded."""


class Reply(NamedTuple):
    """Holds what a target observed of one answer."""

    tokens: int
    first_token_at_s: float | None  # on the monotonic clock; None if the answer was not streamed
    queue_s: float | None = None  # the time in the server's waiting queue, if the server reports it
    text: str = ""
    token_ids: Sequence[int] = ()  # if the server reports them
    prompt_tokens: int | None = None  # if they are known
    cached_tokens: int | None = None  # if the server reports them


History = Sequence[tuple[list[int], Reply]]  # a conversation's earlier turns: the user's tokens, and the answer


class LoadTarget(Protocol):
    """A server to which the load generator sends requests."""

    vocabulary: int  # prompts are drawn from the token ids below this number
    bound_s: float | None  # the server's own latency bound, if it reports one

    async def send(self, prompt: list[int], output_tokens: int, history: History = ()) -> Reply:
        """Requests exactly `output_tokens` tokens and waits for all of them. Raises `RequestFailed`."""


def _new_cache_salt() -> str:
    """Returns a salt with which a load finds nothing in the prefix cache that an earlier one has left."""
    return secrets.token_hex(8)


def _words(tokens: list[int]) -> str:
    """Returns a word for each token id, which is a single token in most vocabularies."""
    return " ".join(np.take(_WORDS.split(), tokens, mode="wrap"))


def _prompt_fields(prompt: list[int], history: History, form: PromptForm) -> dict[str, Any]:
    """Returns the request fields that carry the earlier turns and the new prompt."""
    if form == "tokens":
        if not all(reply.token_ids for _, reply in history):
            raise RequestFailed("the server returns no token ids to continue from; give --prompts chat or text")
        return {"prompt": [token for asked, reply in history for token in (*asked, *reply.token_ids)] + prompt}
    if form == "text":
        return {"prompt": "".join(f"{_words(asked)}{reply.text} " for asked, reply in history) + _words(prompt)}
    messages = []
    for asked, reply in history:
        messages += [{"role": "user", "content": _words(asked)}, {"role": "assistant", "content": reply.text}]
    return {"messages": [*messages, {"role": "user", "content": _words(prompt)}]}


class _ZeroMQTarget:
    """An xgpt server, reached through xgpt's own client."""

    def __init__(self, client: xgpt.AsyncClient, status: dict[str, Any], form: PromptForm, stream: bool) -> None:
        self._client = client
        self._form = form
        self._stream = stream
        self._cache_salt = _new_cache_salt()
        self.vocabulary: int = status["model"]["vocabulary"]
        self.bound_s: float | None = status["latency_bound_s"]

    async def send(self, prompt: list[int], output_tokens: int, history: History = ()) -> Reply:
        fields = _prompt_fields(prompt, history, self._form)
        fields.update(max_tokens=output_tokens, ignore_eos=True, cache_salt=self._cache_salt)
        prompt_tokens = len(fields["prompt"]) if self._form == "tokens" else None
        try:
            if self._stream:
                return (await self._send_streamed(fields))._replace(prompt_tokens=prompt_tokens)
            generate = self._client.chat if self._form == "chat" else self._client.generate
            completion = await generate(**fields)
            tokens = completion.token_ids
            return Reply(
                len(tokens), None, completion.queue_s, completion.text, tokens, prompt_tokens, completion.cached_tokens
            )
        except xgpt.Overloaded as error:
            raise RequestRejected(str(error)) from None
        except xgpt.Error as error:
            raise RequestFailed(str(error)) from None

    async def _send_streamed(self, fields: dict[str, Any]) -> Reply:
        tokens: list[int] = []
        text = ""
        first_token_at_s = None
        async with aclosing(self._client.stream(**fields)) as chunks:
            async for chunk in chunks:
                tokens += chunk.token_ids
                text += chunk.text
                if first_token_at_s is None:
                    first_token_at_s = time.monotonic()
        return Reply(len(tokens), first_token_at_s, chunk.queue_s, text, tokens, cached_tokens=chunk.cached_tokens)


async def _describe_error(response: "aiohttp.ClientResponse") -> str:
    """Returns the status and the message of an error response as one short, printable line."""
    body = await response.content.read(_MAX_ERROR_BODY_BYTES)
    message = body.decode(errors="replace")
    with suppress(ValueError, LookupError, TypeError):
        message = str(json.loads(message)["error"]["message"])
    printable = "".join(filter(str.isprintable, " ".join(message.split())))
    return f"status {response.status}: {printable[:_MAX_ERROR_CHARACTERS]}"


def _stream_failure(error: Any) -> RequestFailed:
    """Returns the exception for the `error` field of a streamed event."""
    if not isinstance(error, dict):
        return RequestFailed(ascii(error))
    message = ascii(error.get("message"))
    if error.get("type") == "rate_limit_error":
        return RequestRejected(message)
    return RequestFailed(message)


def _carries_token(choice: dict[str, Any], is_finished: bool) -> bool:
    """Returns whether a streamed choice stands for a token.

    A token may have no text, so an empty choice counts too, unless it names the role or the answer has finished.
    """
    delta = choice.get("delta") or {}
    if delta.get("content") or choice.get("text"):
        return True
    return not (delta.get("role") or is_finished)


def _http_reply(choices: list[dict[str, Any]], usage: dict[str, Any], first_token_at_s: float | None) -> Reply:
    """Joins an answer's choice, or the choices of its streamed chunks."""
    messages = [choice.get("delta") or choice.get("message") or {"content": choice.get("text")} for choice in choices]
    return Reply(
        int(usage["completion_tokens"]),
        first_token_at_s,
        text="".join(message.get("content") or "" for message in messages),
        token_ids=[token for choice in choices for token in choice.get("token_ids") or ()],
        prompt_tokens=usage.get("prompt_tokens"),
        cached_tokens=(usage.get("prompt_tokens_details") or {}).get("cached_tokens"),
    )


async def _read_stream(response: "aiohttp.ClientResponse") -> Reply:
    """Reads an answer's server-sent events. If the server reports no usage, each chunk counts as one token."""
    chunks = 0
    usage = None
    choices = []
    first_token_at_s = None
    is_finished = False
    async for line in response.content:
        if not line.startswith(b"data:"):
            continue
        data = line.removeprefix(b"data:").strip()
        if data == b"[DONE]":
            continue
        event = json.loads(data)
        if event.get("error"):
            raise _stream_failure(event["error"])
        usage = event.get("usage") or usage
        for choice in event.get("choices") or ():
            choices.append(choice)
            if choice.get("finish_reason"):
                is_finished = True
            if _carries_token(choice, is_finished):
                chunks += 1
                if first_token_at_s is None:
                    first_token_at_s = time.monotonic()
    if not is_finished:
        raise RequestFailed("the stream ended before its answer did")
    return _http_reply(choices, usage or {"completion_tokens": chunks}, first_token_at_s or time.monotonic())


class _OpenAITarget:
    """Any server with OpenAI's API. `card` is the model's entry in the server's list of models."""

    def __init__(
        self,
        session: "aiohttp.ClientSession",
        url: str,
        card: dict[str, Any],
        form: PromptForm,
        stream: bool,
        needs_token_ids: bool,
    ) -> None:
        self._session = session
        self._form = form
        self._url = url + ("/chat/completions" if form == "chat" else "/completions")
        self._common_fields = {"model": card["id"], "temperature": 0, "ignore_eos": True, "stream": stream}
        if stream:
            self._common_fields["stream_options"] = {"include_usage": True}
        if needs_token_ids:
            self._common_fields["return_token_ids"] = True
        if "vocabulary" in card:  # it is xgpt; another server might refuse the field
            self._common_fields["cache_salt"] = _new_cache_salt()
        self.vocabulary: int = card.get("vocabulary", DEFAULT_VOCABULARY)
        self.bound_s: float | None = card.get("latency_bound_s")

    async def send(self, prompt: list[int], output_tokens: int, history: History = ()) -> Reply:
        from aiohttp import ClientError

        body = self._common_fields | _prompt_fields(prompt, history, self._form) | {"max_tokens": output_tokens}
        try:
            async with self._session.post(self._url, json=body, allow_redirects=False) as response:
                if response.status == 429:
                    raise RequestRejected(await _describe_error(response))
                if response.status != 200:
                    raise RequestFailed(await _describe_error(response))
                if body["stream"]:
                    return await _read_stream(response)
                answer = await response.json(content_type=None)
                return _http_reply(answer.get("choices") or [], answer["usage"], None)
        except (ClientError, OSError) as error:
            raise RequestFailed(str(error) or type(error).__name__) from None
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            raise RequestFailed(f"the answer is not in OpenAI's shape ({type(error).__name__}: {error})") from None


async def _model_card(session: "aiohttp.ClientSession", url: str, model: str | None) -> dict[str, Any]:
    """Returns the server's entry for `model`, or its first entry if `model` is None.

    A named model that the server does not list is still used, with an entry that holds only its id.
    """
    from aiohttp import ClientError, ClientTimeout

    timeout = ClientTimeout(_CONNECT_TIMEOUT_S)
    try:
        async with session.get(f"{url}/models", allow_redirects=False, timeout=timeout) as response:
            if response.status in (401, 403):
                raise xgpt.InvalidRequest(f"{url}: {await _describe_error(response)}; see --api-key-file")
            with suppress(ValueError, LookupError, TypeError):
                listing = await response.json(content_type=None)
                for card in listing["data"]:
                    if model in (None, card["id"]):
                        return dict(card)
    except (ClientError, OSError) as error:
        raise xgpt.Unavailable(f"no server answers at {url}: {str(error) or 'it took too long'}") from None
    if model is None:
        raise xgpt.InvalidRequest(f"{url}/models lists no model; name one with --model")
    return {"id": model}


def _base_url(endpoint: str) -> str:
    """Returns the URL below which the API's routes lie. A URL without a path gets /v1."""
    url = endpoint.rstrip("/").removesuffix("/completions").removesuffix("/chat")
    has_path = url.count("/") != 2
    return url if has_path else f"{url}/v1"


@asynccontextmanager
async def open_target(
    endpoint: str | None,
    *,
    key: str | None = None,
    api_key_file: Path | None = None,
    model: str | None = None,
    form: PromptForm = "tokens",
    stream: bool = True,
    has_turns: bool = False,
) -> AsyncIterator[LoadTarget]:
    """Connects to a server: through OpenAI's API if `endpoint` is an HTTP URL, and otherwise over ZeroMQ."""
    if not (endpoint and endpoint.startswith(("http://", "https://"))):
        async with xgpt.AsyncClient(endpoint, key=key) as client:
            yield _ZeroMQTarget(client, await client.status(), form, stream)
        return
    try:
        import aiohttp
    except ImportError:
        raise xgpt.InvalidRequest("a URL needs the package aiohttp: pip install aiohttp") from None
    url = _base_url(endpoint)
    keys = api_keys(api_key_file)
    headers = {"Authorization": f"Bearer {keys[0]}"} if keys else {}
    # A limit on the number of connections or on a request's duration would change the load.
    connector = aiohttp.TCPConnector(limit=0)
    timeout = aiohttp.ClientTimeout(sock_connect=_CONNECT_TIMEOUT_S)
    async with aiohttp.ClientSession(connector=connector, timeout=timeout, headers=headers) as session:
        card = await _model_card(session, url, model)
        yield _OpenAITarget(session, url, card, form, stream, needs_token_ids=has_turns and form == "tokens")
