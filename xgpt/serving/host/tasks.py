"""Waits for the first of several coroutines, or for a blocking call in a daemon thread."""

import asyncio
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import Future
from typing import Any, TypeVar

T = TypeVar("T")


async def first_of(*coroutines: Coroutine[Any, Any, T]) -> T:
    """Runs the coroutines concurrently, and returns the result or raises the error of the first to finish.

    The others are cancelled and awaited. If several finish at once, the earliest argument wins.
    """
    tasks = [asyncio.create_task(coroutine) for coroutine in coroutines]
    try:
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        return next(task for task in tasks if task.done()).result()
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


async def in_daemon_thread(work: Callable[[], T]) -> T:
    """Runs `work` like `asyncio.to_thread`, except that the process can exit while `work` is still blocked."""
    result = Future[T]()
    result.set_running_or_notify_cancel()  # a running future cannot be cancelled, so the thread can always set it

    def run() -> None:
        try:
            result.set_result(work())
        except Exception as error:
            result.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return await asyncio.wrap_future(result)
