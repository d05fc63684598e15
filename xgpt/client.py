"""The Python clients of an xgpt server."""

import asyncio
import threading
import weakref
from collections import deque
from collections.abc import AsyncGenerator, Awaitable, Callable, Generator, Iterable, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, aclosing
from typing import Any, Self, TypeVar

from xgpt.core.errors import InvalidRequest, Overloaded, Unavailable
from xgpt.core.request import Completion, Request
from xgpt.transport.client_messages import AskStatus
from xgpt.transport.connection import CLOSED, Connector
from xgpt.transport.endpoints import Name, parse_endpoint
from xgpt.transport.progress import joined
from xgpt.transport.reconnection import Reconnector

Prompt = str | Sequence[int]
Messages = Sequence[Mapping[str, Any]]
T = TypeVar("T")

_MAX_OPEN_REQUESTS = 2048  # how many requests one `generate_many` call keeps open at most


class AsyncClient:
    """Sends requests to the server at `endpoint`, which defaults to that of `xgpt serve`. TCP needs a `key` file.

    The client connects on first use, and again after a server has gone away. A call waits up to `connect_timeout_s`
    for a server to appear. The methods' `options` are the generation options, such as `max_tokens`. Cancelling a call,
    or closing a stream, cancels its request.

    With `reconnect_s`, open requests and streams go on across a restart of the server, if a new one appears within that
    many seconds. Without it they raise `Unavailable`.
    """

    def __init__(
        self,
        endpoint: str | None = None,
        *,
        key: Name | None = None,
        connect_timeout_s: float = 2.0,
        reconnect_s: float = 0.0,
    ) -> None:
        if isinstance(reconnect_s, bool) or not (isinstance(reconnect_s, int | float) and reconnect_s >= 0):
            raise InvalidRequest(f"reconnect_s should be a number of seconds, 0 or more, not {reconnect_s!r}")
        self._connector = Connector(parse_endpoint(endpoint, key), connect_timeout_s)
        self._reconnector = Reconnector(self._connector, reconnect_s) if reconnect_s else None

    @property
    def endpoint(self) -> str:
        return str(self._connector.endpoint)

    async def _chunks_from_one_server(self, request: Request, *, stream: bool) -> AsyncGenerator[Completion, None]:
        connection = await self._connector.connect()
        async with aclosing(connection.generate(request, stream=stream)) as chunks:
            async for chunk in chunks:
                yield chunk

    def _chunks(self, request: Request, *, stream: bool) -> AsyncGenerator[Completion, None]:
        if self._reconnector:  # it always streams, so that a restart loses no work
            return self._reconnector.chunks(request)
        return self._chunks_from_one_server(request, stream=stream)

    async def _complete(self, request: Request) -> Completion:
        async with aclosing(self._chunks(request, stream=False)) as stream:
            chunks = [chunk async for chunk in stream]
        return chunks[0] if len(chunks) == 1 else joined(chunks)

    async def generate(self, prompt: Prompt, **options: Any) -> Completion:
        """Completes a prompt, which is text or a list of token ids."""
        return await self._complete(Request.parse({"prompt": prompt, **options}))

    async def chat(self, messages: Messages, **options: Any) -> Completion:
        """Answers a conversation, using the checkpoint's chat template."""
        return await self._complete(Request.parse({"messages": messages, **options}))

    def stream(self, prompt: Prompt | None = None, **options: Any) -> AsyncGenerator[Completion, None]:
        """Yields the output in chunks. For a conversation, pass `messages=` instead of a prompt."""
        return self._chunks(Request.parse({"prompt": prompt, **options}), stream=True)

    async def generate_many(self, prompts: Iterable[Prompt], **options: Any) -> list[Completion]:
        """Runs the prompts together, and returns their results in order. One error cancels the rest."""
        if isinstance(prompts, str):
            raise InvalidRequest("generate_many takes a list of prompts, not one text")
        requests = [
            Request.parse({"prompt": prompt, **options}, f"prompt {index}") for index, prompt in enumerate(prompts)
        ]
        return await self._complete_all(requests)

    async def _complete_all(self, requests: list[Request]) -> list[Completion]:
        """Completes the requests with concurrent senders, each of which has one request open at a time.

        A sender that finds the server's queue full puts its request back and stops, which lowers the concurrency. Only
        the last sender raises `Overloaded`.
        """
        unsent = deque(enumerate(requests))
        results: dict[int, Completion] = {}
        senders = min(len(requests), _MAX_OPEN_REQUESTS)

        async def send_requests() -> None:
            nonlocal senders
            while unsent:
                index, request = unsent.popleft()
                try:
                    completion = await self._complete(request)
                except InvalidRequest as error:
                    raise InvalidRequest(f"prompt {index}: {error}") from None
                except Overloaded:
                    if senders == 1:
                        raise
                    unsent.appendleft((index, request))
                    break
                results[index] = completion.model_copy(update={"index": index})
            senders -= 1

        try:
            async with asyncio.TaskGroup() as group:
                for _ in range(senders):
                    group.create_task(send_requests())
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from None
        return [results[index] for index in range(len(requests))]

    async def status(self) -> dict[str, Any]:
        """Returns the server's status, with the fields of `xgpt status --json`."""
        if self._reconnector:
            return await self._reconnector.status()
        connection = await self._connector.connect()
        return await connection.ask(AskStatus)

    async def close(self) -> None:
        """Cancels every open request."""
        self._connector.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()


def _run_loop(loop: asyncio.AbstractEventLoop) -> None:
    """Runs the loop until it is stopped. The runner then cancels every call, which closes the connection."""
    with asyncio.Runner(loop_factory=lambda: loop) as runner:
        runner.get_loop().run_forever()


def _stop_loop(loop: asyncio.AbstractEventLoop, thread: threading.Thread) -> None:
    loop.call_soon_threadsafe(loop.stop)
    if thread is not threading.current_thread():
        thread.join()


class Client:
    """Offers the methods of `AsyncClient` as blocking calls.

    The calls run on an event loop in a background thread. Threads may therefore share one client, and it also works
    inside a running event loop.
    """

    def __init__(
        self,
        endpoint: str | None = None,
        *,
        key: Name | None = None,
        connect_timeout_s: float = 2.0,
        reconnect_s: float = 0.0,
    ) -> None:
        self._client = AsyncClient(endpoint, key=key, connect_timeout_s=connect_timeout_s, reconnect_s=reconnect_s)
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=_run_loop, args=(self._loop,), daemon=True)
        self._thread.start()
        self._lock = threading.RLock()  # keeps calls from being submitted while `close` stops the loop
        self._cleanup = ExitStack()
        self._cleanup.callback(_stop_loop, self._loop, self._thread)
        # The cleanup also runs when the client is garbage-collected, or when the interpreter exits.
        self._finalizer = weakref.finalize(self, self._cleanup.close)

    @property
    def endpoint(self) -> str:
        return self._client.endpoint

    def _wait(self, start: Callable[[], Awaitable[T]]) -> T:
        """Runs `start()` on the background loop, and returns its result."""

        async def call() -> T:
            return await start()

        with self._lock:
            if not self._thread.is_alive():
                raise Unavailable("a Client cannot be used after a fork" if self._finalizer.alive else CLOSED)
            future = asyncio.run_coroutine_threadsafe(call(), self._loop)
        try:
            return future.result()
        except CancelledError:
            raise Unavailable(CLOSED) from None
        finally:
            future.cancel()  # cancels the request if Ctrl-C interrupted the wait

    def generate(self, prompt: Prompt, **options: Any) -> Completion:
        """Completes a prompt, which is text or a list of token ids."""
        return self._wait(lambda: self._client.generate(prompt, **options))

    def chat(self, messages: Messages, **options: Any) -> Completion:
        """Answers a conversation, using the checkpoint's chat template."""
        return self._wait(lambda: self._client.chat(messages, **options))

    def stream(self, prompt: Prompt | None = None, **options: Any) -> Generator[Completion, None, None]:
        """Yields the output in chunks. For a conversation, pass `messages=` instead of a prompt."""
        chunks = self._client.stream(prompt, **options)
        while chunk := self._wait(lambda: anext(chunks, None)):
            try:
                yield chunk
            except GeneratorExit:
                # This must not wait: the garbage collector may close the generator in any thread, even the loop's.
                if self._finalizer.alive:
                    asyncio.run_coroutine_threadsafe(chunks.aclose(), self._loop)
                raise

    def generate_many(self, prompts: Iterable[Prompt], **options: Any) -> list[Completion]:
        """Runs the prompts together, and returns their results in order. One error cancels the rest."""
        # An iterator is consumed here, in the caller's thread. A string is passed on for `AsyncClient` to reject.
        prompt_list = prompts if isinstance(prompts, str) else list(prompts)
        return self._wait(lambda: self._client.generate_many(prompt_list, **options))

    def status(self) -> dict[str, Any]:
        """Returns the server's status, with the fields of `xgpt status --json`."""
        return self._wait(self._client.status)

    def close(self) -> None:
        """Cancels every open request. If `xgpt.start` made this client, it stops the server too."""
        with self._lock:
            self._finalizer()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
