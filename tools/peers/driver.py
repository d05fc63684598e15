"""Runs jobs on an engine, inside that engine's own environment: a JSON line in, a JSON line out.

The engine is called in this process, on token ids. It pays for no server, and makes no text.
"""

import json
import os
import sys
import time
from collections.abc import Callable
from typing import Any, Protocol

Finished = list[tuple[int, list[int]]]  # requests by number, each with its output


class PeerEngine(Protocol):
    def add(self, number: int, prompt: list[int], output: int) -> None: ...

    def step(self) -> Finished: ...

    def clear(self) -> None:
        """Drops all open requests."""


def run(
    engine: PeerEngine, requests: list[tuple[list[int], int]], concurrency: int, most_s: float, bound_s: float
) -> dict[str, Any]:
    """A closed loop. It gives up after `most_s`, or once a request has been open for `bound_s`."""
    now_s = began_s = time.monotonic()
    open_s, latencies_s, outputs = dict[int, float](), list[float](), dict[int, list[int]]()
    while len(outputs) < len(requests) and now_s < min(began_s + most_s, next(iter(open_s.values()), now_s) + bound_s):
        while len(open_s) < concurrency and (number := len(outputs) + len(open_s)) < len(requests):
            open_s[number] = time.monotonic()
            engine.add(number, *requests[number])
        finished, now_s = engine.step(), time.monotonic()
        for number, tokens in finished:
            latencies_s.append(now_s - open_s.pop(number))
            outputs[number] = tokens
    engine.clear()
    latencies_s += [now_s - added_s for added_s in open_s.values()]
    return {"elapsed_s": now_s - began_s, "latencies_s": latencies_s, "outputs": sorted(outputs.items())}


def serve(make: Callable[..., PeerEngine]) -> None:
    """The one argument is JSON: the keywords of `make`."""
    with os.fdopen(os.dup(1), "w", buffering=1) as replies:
        os.dup2(2, 1)  # engines print
        engine = make(**json.loads(sys.argv[1]))
        for line in sys.stdin:
            print(json.dumps(run(engine, **json.loads(line))), file=replies)
