"""Runs jobs on a peer engine, inside that engine's own virtual environment.

Each line of standard input is a job as JSON, and is answered by one JSON line. The engine is called in this process and
on token ids, so it pays for no server and no detokenization.
"""

import json
import os
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

Finished = list[tuple[int, list[int]]]  # the id and the output tokens of each request that has finished


class PeerRequest(NamedTuple):
    """A request that an engine holds until it can start a batch."""

    request_id: int
    prompt: list[int]
    output_tokens: int


class PeerEngine(Protocol):
    """The interface that each run_NAME.py gives its engine."""

    def add(self, request_id: int, prompt: list[int], output_tokens: int) -> None:
        """Adds a request that must generate exactly `output_tokens` tokens."""

    def step(self) -> Finished:
        """Advances the open requests, and returns those that have finished."""

    def clear(self) -> None:
        """Drops all open requests."""


def run(
    engine: PeerEngine, requests: list[tuple[list[int], int]], concurrency: int, timeout_s: float, bound_s: float
) -> dict[str, Any]:
    """Runs the requests in a closed loop that keeps `concurrency` of them open.

    The run is cut off after `timeout_s`, or once a request has been open for `bound_s`. Requests that are still open
    then have a latency in the reply, but no output.
    """
    now_s = started_at_s = time.monotonic()
    added_at_s: dict[int, float] = {}  # for the open requests, oldest first
    latencies_s: list[float] = []
    outputs: dict[int, list[int]] = {}
    next_id = 0
    while len(outputs) < len(requests):
        oldest_added_at_s = next(iter(added_at_s.values()), now_s)
        if now_s >= min(started_at_s + timeout_s, oldest_added_at_s + bound_s):
            break
        while len(added_at_s) < concurrency and next_id < len(requests):
            added_at_s[next_id] = time.monotonic()
            engine.add(next_id, *requests[next_id])
            next_id += 1
        finished = engine.step()
        now_s = time.monotonic()
        for request_id, tokens in finished:
            latencies_s.append(now_s - added_at_s.pop(request_id))
            outputs[request_id] = tokens
    engine.clear()
    latencies_s += [now_s - time_s for time_s in added_at_s.values()]
    return {"elapsed_s": now_s - started_at_s, "latencies_s": latencies_s, "outputs": sorted(outputs.items())}


def serve(make_engine: Callable[..., PeerEngine]) -> None:
    """Answers jobs until standard input ends. The program's one argument holds `make_engine`'s keywords as JSON."""
    with os.fdopen(os.dup(1), "w", buffering=1) as replies:
        os.dup2(2, 1)  # what the engine prints goes to standard error, so that it cannot corrupt the replies
        engine = make_engine(**json.loads(sys.argv[1]))
        for line in sys.stdin:
            job = json.loads(line)
            reply = run(engine, job["requests"], job["concurrency"], timeout_s=job["most_s"], bound_s=job["bound_s"])
            print(json.dumps(reply), file=replies)
