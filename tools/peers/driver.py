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

import numpy as np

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
    engine: PeerEngine,
    requests: list[tuple[list[int], int]],
    concurrency: int,
    timeout_s: float,
    bound_s: float,
    follows: dict[int, int] | None = None,
) -> dict[str, Any]:
    """Runs the requests in a closed loop that keeps `concurrency` of them open.

    The run is cut off after `timeout_s`, or once a request has been open for `bound_s`. Requests that are still open
    then have a latency in the reply, but no output.

    A request that `follows` another waits for it, and its prompt continues that request's prompt and output.
    """
    follows = follows or {}
    prompts = [prompt for prompt, _ in requests]
    unsent = list(range(len(requests)))
    now_s = started_at_s = time.monotonic()
    added_at_s: dict[int, float] = {}  # for the open requests, oldest first
    latencies_s: list[float] = []
    outputs: dict[int, list[int]] = {}
    while len(outputs) < len(requests):
        oldest_added_at_s = next(iter(added_at_s.values()), now_s)
        if now_s >= min(started_at_s + timeout_s, oldest_added_at_s + bound_s):
            break
        ready = [request_id for request_id in unsent if request_id not in follows or follows[request_id] in outputs]
        for request_id in ready[: concurrency - len(added_at_s)]:
            unsent.remove(request_id)
            if (earlier := follows.get(request_id)) is not None:
                prompts[request_id] = prompts[earlier] + outputs[earlier] + prompts[request_id]
            added_at_s[request_id] = time.monotonic()
            engine.add(request_id, prompts[request_id], requests[request_id][1])
        finished = engine.step()
        now_s = time.monotonic()
        for request_id, tokens in finished:
            latencies_s.append(now_s - added_at_s.pop(request_id))
            outputs[request_id] = tokens
    engine.clear()
    latencies_s += [now_s - time_s for time_s in added_at_s.values()]
    return {"elapsed_s": now_s - started_at_s, "latencies_s": latencies_s, "outputs": sorted(outputs.items())}


def _save_logits(engine: PeerEngine, texts: list[list[int]], path: str) -> dict[str, Any]:
    """Writes the logits at every position of the texts to a .npy file, if the engine has a method `logits`."""
    if logits := getattr(engine, "logits", None):
        np.save(path, np.stack([logits(text) for text in texts]))
    return {"saved": bool(logits)}


def serve(make_engine: Callable[..., PeerEngine]) -> None:
    """Answers jobs until standard input ends. The program's one argument holds `make_engine`'s keywords as JSON."""
    with os.fdopen(os.dup(1), "w", buffering=1) as replies:
        os.dup2(2, 1)  # what the engine prints goes to standard error, so that it cannot corrupt the replies
        engine = make_engine(**json.loads(sys.argv[1]))
        for line in sys.stdin:
            job = json.loads(line)
            if "texts" in job:
                reply = _save_logits(engine, job["texts"], job["path"])
            else:
                reply = run(
                    engine, job["requests"], job["concurrency"], job["most_s"], job["bound_s"], dict(job["follows"])
                )
            print(json.dumps(reply), file=replies)
