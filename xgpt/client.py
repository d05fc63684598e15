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
from xgpt.transport.client_messages import AskStatus, Generate, Output
from xgpt.transport.connection import CLOSED, Connector
from xgpt.transport.endpoints import Name, parse_endpoint

Prompt = str | Sequence[int]
Messages = Sequence[Mapping[str, str]]
T = TypeVar("T")

_MOST_AT_ONCE = 2048  # of one generate_many


class AsyncClient:
    """Talks to the server at `endpoint`; None is the default of `xgpt serve`. TCP needs a `key` file.

    It connects on first use, and again after a server has gone away. A call waits up to
    `connect_timeout_s` for a server to appear. `options` are the generation options.
    Cancelling a call, or closing a stream, cancels its request.
    """

    def __init__(self, endpoint: str | None = None, *, key: Name | None = None, connect_timeout_s: float = 2.0) -> None:
        self._link = Connector(parse_endpoint(endpoint, key), connect_timeout_s)

    @property
    def endpoint(self) -> str:
        return str(self._link.endpoint)

    async def _chunks(self, request: Request, *, stream: bool) -> AsyncGenerator[Completion, None]:
        connection = await self._link.connect()
        with connection.call() as call:
            connection.send(Generate(id=call.id, request=request.model_dump(exclude_defaults=True), stream=stream))
            while True:
                reply = await call.reply()
                assert isinstance(reply, Output)
                yield reply.chunk
                if reply.chunk.finish_reason:
                    return

    async def _complete(self, request: Request) -> Completion:
        async with aclosing(self._chunks(request, stream=False)) as chunks:
            return await anext(chunks)

    async def generate(self, prompt: Prompt, **options: Any) -> Completion:
        return await self._complete(Request.parse({"prompt": prompt, **options}))

    async def chat(self, messages: Messages, **options: Any) -> Completion:
        """Answers a conversation, through the checkpoint's chat template."""
        return await self._complete(Request.parse({"messages": messages, **options}))

    def stream(self, prompt: Prompt | None = None, **options: Any) -> AsyncGenerator[Completion, None]:
        """Yields the output in chunks. For a conversation, give `messages=` in place of a prompt."""
        return self._chunks(Request.parse({"prompt": prompt, **options}), stream=True)

    async def generate_many(self, prompts: Iterable[Prompt], **options: Any) -> list[Completion]:
        """Runs the prompts together, and returns their results in order. One error cancels the rest."""
        if isinstance(prompts, str):
            raise InvalidRequest("generate_many takes a list of prompts, not one text")
        requests = [Request.parse({"prompt": p, **options}, f"prompt {i}") for i, p in enumerate(prompts)]
        left, results = deque(enumerate(requests)), dict[int, Completion]()
        senders = min(len(requests), _MOST_AT_ONCE)

        async def work() -> None:
            """A full queue leaves fewer senders. Only the last one gives up."""
            nonlocal senders
            while left:
                index, request = left.popleft()
                try:
                    results[index] = (await self._complete(request)).model_copy(update={"index": index})
                except InvalidRequest as error:
                    raise InvalidRequest(f"prompt {index}: {error}") from None
                except Overloaded:
                    if senders == 1:
                        raise
                    left.appendleft((index, request))
                    break
            senders -= 1

        try:
            async with asyncio.TaskGroup() as group:
                for _ in range(senders):
                    group.create_task(work())
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from None
        return [results[index] for index in range(len(requests))]

    async def status(self) -> dict[str, Any]:
        """The fields of `xgpt status --json`."""
        return await (await self._link.connect()).ask(AskStatus)

    async def close(self) -> None:
        """Cancels every open request."""
        self._link.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()


def _run_loop(loop: asyncio.AbstractEventLoop) -> None:
    """When the loop stops, the runner cancels every call, and the connection closes."""
    with asyncio.Runner(loop_factory=lambda: loop) as runner:
        runner.get_loop().run_forever()


def _stop_loop(loop: asyncio.AbstractEventLoop, thread: threading.Thread) -> None:
    loop.call_soon_threadsafe(loop.stop)
    if thread is not threading.current_thread():
        thread.join()


class Client:
    """The blocking twin of `AsyncClient`. Threads may share one, and it works inside a running event loop."""

    def __init__(self, endpoint: str | None = None, *, key: Name | None = None, connect_timeout_s: float = 2.0) -> None:
        self._client = AsyncClient(endpoint, key=key, connect_timeout_s=connect_timeout_s)
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=_run_loop, args=(self._loop,), daemon=True)
        self._thread.start()
        self._lock = threading.RLock()  # no call may slip in behind the end of the loop
        self._cleanup = ExitStack()
        self._cleanup.callback(_stop_loop, self._loop, self._thread)
        self._finalizer = weakref.finalize(self, self._cleanup.close)  # also when it is dropped, or at exit

    @property
    def endpoint(self) -> str:
        return self._client.endpoint

    def _wait(self, start: Callable[[], Awaitable[T]]) -> T:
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
            future.cancel()  # after Ctrl-C

    def generate(self, prompt: Prompt, **options: Any) -> Completion:
        return self._wait(lambda: self._client.generate(prompt, **options))

    def chat(self, messages: Messages, **options: Any) -> Completion:
        """Answers a conversation, through the checkpoint's chat template."""
        return self._wait(lambda: self._client.chat(messages, **options))

    def stream(self, prompt: Prompt | None = None, **options: Any) -> Generator[Completion, None, None]:
        """Yields the output in chunks. For a conversation, give `messages=` in place of a prompt."""
        chunks = self._client.stream(prompt, **options)
        while chunk := self._wait(lambda: anext(chunks, None)):
            try:
                yield chunk
            except GeneratorExit:
                if self._finalizer.alive:  # without waiting: the garbage collector may call from any thread
                    asyncio.run_coroutine_threadsafe(chunks.aclose(), self._loop)
                raise

    def generate_many(self, prompts: Iterable[Prompt], **options: Any) -> list[Completion]:
        """Runs the prompts together, and returns their results in order. One error cancels the rest."""
        listed = prompts if isinstance(prompts, str) else list(prompts)  # an iterator runs in the caller's thread
        return self._wait(lambda: self._client.generate_many(listed, **options))

    def status(self) -> dict[str, Any]:
        """The fields of `xgpt status --json`."""
        return self._wait(self._client.status)

    def close(self) -> None:
        """Cancels every open request. If `xgpt.start` made this client, it stops the server too."""
        with self._lock:
            self._finalizer()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
