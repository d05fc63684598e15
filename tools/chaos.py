"""Swaps schedules and kills workers and the server under load, and compares every answer with an undisturbed run."""

import argparse
import asyncio
import os
import random
import signal
import sys
import time
from collections.abc import Awaitable, Iterator
from itertools import count, cycle, pairwise
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any, Literal

import numpy as np
import psutil
from measurement.probes import count_descriptors
from measurement.restarting_server import RestartingServer
from measurement.small_model import save_small_text_model

import xgpt
from xgpt.checkpoints.checkpoint import open_checkpoint
from xgpt.checkpoints.tokenizer import read_tokenizer
from xgpt.cli.tables import print_json, print_table
from xgpt.core.layout import Layout, Stage
from xgpt.core.model import ModelSpec
from xgpt.core.schedule import Schedule
from xgpt.core.units import figure
from xgpt.serving.host.tasks import first_of
from xgpt.transport.client_messages import Apply
from xgpt.transport.connection import Connector
from xgpt.transport.endpoints import parse_endpoint
from xgpt.transport.reconnection import GUILTY_STRIKES

Event = Literal["swap", "kill a worker", "kill each worker", "kill the server"]

CONSTRAINED = {"structured_outputs": {"regex": "([a-z]{1,6}, and then ){20}"}}  # every third request has this grammar
SAMPLED = {"temperature": 0.7, "seed": 1, "frequency_penalty": 0.2}  # every fourth has these options
STOPPED = {"stop": [" the ", "ee"], "min_tokens": 24}  # and every fifth these
CONCURRENCY = 12  # the number of requests that are kept open
PROMPT_COUNT = 24  # the number of different prompts, which are sent in rotation
SHARED_TOKENS = 64  # every other prompt begins with the same ones
# After these swaps, every worker is killed in turn. The layouts are then WAA with tensor parallelism, and two replicas.
SWAPS_BEFORE_KILLS = (4, 6)
EVENT_WEIGHTS: dict[Event, int] = {"swap": 60, "kill a worker": 32, "kill the server": 8}  # for --events


def _one_stage(layers: int, tp: int = 1) -> tuple[Stage, ...]:
    return (Stage(layers=layers, tp=tp),)


def _two_stages(layers: int, first_layers: int = 0) -> tuple[Stage, ...]:
    """Returns two stages of one worker each. By default the first stage has half the layers."""
    first_layers = first_layers or layers // 2
    return _one_stage(first_layers) + _one_stage(layers - first_layers)


def _schedules(spec: ModelSpec, *, has_tensor_parallelism: bool) -> Iterator[Schedule]:
    """Yields schedules without end. Each layout comes twice in a row, so every other swap keeps its workers."""
    layers = spec.layers
    encoder_layers = spec.encoder_layers or spec.layers
    tp = 2 if has_tensor_parallelism else 1
    layouts = [
        Layout(stages=_one_stage(layers)),
        Layout(stages=_two_stages(layers)),
        Layout(encoder_stages=_one_stage(encoder_layers), stages=_one_stage(layers, tp)),
        Layout(replicas=2, stages=_one_stage(layers)),
        Layout(stages=_one_stage(layers, tp)),
        Layout(stages=_two_stages(layers, first_layers=layers - 1)),
        Layout(encoder_stages=_one_stage(encoder_layers), stages=_one_stage(layers)),
        Layout(encoder_stages=_two_stages(encoder_layers), stages=_one_stage(layers)),
    ]
    policies = cycle(["rra", "iteration" if spec.encoder_layers else "chunked", "static", "prefill-first", "iteration"])
    draft_tokens = cycle([0, 4, 16])
    for layout in cycle(layouts):
        for decode_batch in (CONCURRENCY, CONCURRENCY // 2):
            controls = {
                "policy": "waa-c" if layout.encoder_stages else next(policies),
                "encode_batch": 2,
                "decode_batch": decode_batch,
                "decode_iterations": 8,
                "step_tokens": 128,
                "micro_batches": len(layout.stages),
                "draft_tokens": next(draft_tokens),
                "priced_drafts": False,  # there is no profile to price them with
            }
            yield Schedule.parse(dict(layout) | controls)


def _fixed_events(swaps: int) -> Iterator[Event]:
    for number in range(1, swaps + 1):
        yield "swap"
        if number in SWAPS_BEFORE_KILLS:
            yield "kill each worker"
    yield "kill the server"


def _requests(spec: ModelSpec, *, has_tokenizer: bool) -> list[dict[str, Any]]:
    generator = np.random.default_rng(0)
    shared = generator.integers(spec.vocabulary, size=SHARED_TOKENS).tolist()
    requests = []
    for index in range(PROMPT_COUNT):
        own = generator.integers(spec.vocabulary, size=generator.integers(1, 192)).tolist()
        prompt = shared * (index % 2) + own
        request = {"prompt": prompt, "max_tokens": int(generator.integers(32, 128)), "ignore_eos": True}
        request |= CONSTRAINED if has_tokenizer and index % 3 == 0 else {}
        request |= SAMPLED if index % 4 == 0 else {}
        request |= STOPPED if has_tokenizer and index % 5 == 0 else {}
        requests.append(request)
    return requests


class ChaosRun:
    """Keeps a server under load while it disturbs the server, and counts the answers that change."""

    def __init__(self, server: RestartingServer, client: xgpt.AsyncClient, requests: list[dict[str, Any]]) -> None:
        self._server = server
        self._client = client
        self._operator = Connector(parse_endpoint(client.endpoint), 0)
        self._requests = requests
        self._chunk_times_s: list[float] = []  # when each chunk of any answer arrived
        self._server_deaths: dict[int, int] = {}  # how many each open request has seen, by its number
        self._is_over = False
        self.answers = 0
        self.wrong_answers = 0
        self.orphans: list[psutil.Process] = []  # those that killed servers had started
        # For each kind of event, the duration and the longest silence of each occurrence, in seconds.
        self.events: dict[str, list[tuple[float, float]]] = {}

    async def _generate(self, request: dict[str, Any]) -> tuple[list[int], str]:
        tokens = []
        text = ""
        async for chunk in self._client.stream(**request):
            tokens += chunk.token_ids
            text += chunk.text
            self._chunk_times_s.append(time.monotonic())
        return tokens, text

    async def _send_requests(self, expected: list[tuple[list[int], str]], request_numbers: Iterator[int]) -> None:
        """Sends one request after another until the run is over, and checks each answer."""
        while not self._is_over:
            number = next(request_numbers)
            index = number % PROMPT_COUNT
            self._server_deaths[number] = 0
            answer = await self._generate(self._requests[index])
            del self._server_deaths[number]
            self.answers += 1
            if answer != expected[index]:
                self.wrong_answers += 1

    async def _time_event(self, kind: str, event: Awaitable[Any]) -> None:
        """Records how long the event takes, and the longest silence: a period in which no request gets a token.

        Silences are watched beyond the event's end, until the streams flow again.
        """
        started_at_s = time.monotonic()
        last_chunk_before = len(self._chunk_times_s) - 1
        await event
        duration_s = time.monotonic() - started_at_s
        chunks_when_flowing = len(self._chunk_times_s) + 8 * CONCURRENCY
        while len(self._chunk_times_s) < chunks_when_flowing:
            await asyncio.sleep(0.01)
        silence_s = max(later - earlier for earlier, later in pairwise(self._chunk_times_s[last_chunk_before:]))
        self.events.setdefault(kind, []).append((duration_s, silence_s))

    async def _apply(self, schedule: Schedule) -> None:
        connection = await self._operator.connect()
        await connection.ask(Apply, schedule=schedule.model_dump(mode="json"))

    async def _kill(self, worker: int) -> None:
        """Kills a worker, and waits until the server reports a restart."""
        before = await self._client.status()
        os.kill(before["workers"][worker]["pid"], signal.SIGKILL)
        while (await self._client.status())["restarts"] == before["restarts"]:
            await asyncio.sleep(0.05)

    async def _wait_until_server_may_die(self) -> None:
        """A client takes a request for the cause if too many servers die with it, and gives it up."""
        while max(self._server_deaths.values()) >= GUILTY_STRIKES - 1:
            await asyncio.sleep(0.01)

    async def _kill_server(self) -> None:
        for number in self._server_deaths:
            self._server_deaths[number] += 1
        self.orphans += psutil.Process(self._server.pid).children(recursive=True)
        await self._server.kill_and_restart()

    async def _disturb(self, events: list[Event], first: Schedule, later: Iterator[Schedule]) -> None:
        """Causes all swaps and kills. It then waits to be cancelled, so that the open requests can finish."""
        await self._time_event("nothing", asyncio.sleep(2))
        running = first
        for number, event in enumerate(events):
            if event == "swap":
                new = next(later)
                kind = "a swap of batches" if running.layout == new.layout else "a swap of layouts"
                await self._time_event(kind, self._apply(new))
                running = new
            elif event == "kill the server":
                await self._wait_until_server_may_die()
                await self._time_event("the server's SIGKILL", self._kill_server())
                running = first
            else:
                for worker in range(running.workers) if event == "kill each worker" else [number % running.workers]:
                    await self._time_event("a SIGKILL", self._kill(worker))
        self._is_over = True
        await asyncio.Event().wait()

    async def run(self, events: list[Event], first: Schedule, later: Iterator[Schedule]) -> None:
        """Records the undisturbed answers, causes the events under load, and returns to the first schedule."""
        expected = await asyncio.gather(*map(self._generate, self._requests))
        request_numbers = count()

        async def keep_under_load() -> None:
            await asyncio.gather(*(self._send_requests(expected, request_numbers) for _ in range(CONCURRENCY)))

        await first_of(keep_under_load(), self._disturb(events, first, later))
        await self._apply(first)
        self._operator.close()


def _is_running(process: psutil.Process) -> bool:
    try:
        return bool(process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
    except psutil.NoSuchProcess:
        return False


async def _run_chaos(
    server: RestartingServer,
    requests: list[dict[str, Any]],
    events: list[Event],
    first: Schedule,
    later: Iterator[Schedule],
) -> dict[str, Any]:
    """Returns the results that --json prints, including the KV pages, descriptors and processes that leaked."""
    async with xgpt.AsyncClient(server.endpoint, reconnect_s=120) as client:
        chaos = ChaosRun(server, client, requests)
        await client.generate(**requests[0])
        await asyncio.sleep(0.5)  # by then every socket is connected, and those used only at startup are closed
        descriptors_before = count_descriptors(server.pid)
        await chaos.run(events, first, later)
        await asyncio.sleep(0.5)
        leaked = {
            "pages": (await client.status())["kv_pages_used"],
            "descriptors": count_descriptors(server.pid) - descriptors_before,
            "processes": sum(map(_is_running, chaos.orphans)),
        }
    return {"answers": chaos.answers, "wrong": chaos.wrong_answers, "leaked": leaked, "events": chaos.events}


def _print_results(results: dict[str, Any]) -> None:
    print(f"{results['answers']} answers, {results['wrong']} wrong; leaked: {results['leaked']}")
    rows = []
    for kind, occurrences in results["events"].items():
        durations_s, silences_s = zip(*occurrences, strict=True)
        cells = [f"{figure(median(times_s))} ({figure(max(times_s))})" for times_s in (durations_s, silences_s)]
        rows.append((kind, len(occurrences), *cells))
    print_table(rows, ("measured: median (max)", "times", "until done, s", "longest silence, s"))


def _run(flags: argparse.Namespace, folder: Path) -> dict[str, Any]:
    model = flags.model or Path(save_small_text_model(str(folder)))
    checkpoint = open_checkpoint(model)
    spec = checkpoint.spec
    requests = _requests(spec, has_tokenizer=read_tokenizer(checkpoint) is not None)
    events = list(_fixed_events(flags.swaps))
    if flags.events:
        events = random.Random(flags.seed).choices(list(EVENT_WEIGHTS), list(EVENT_WEIGHTS.values()), k=flags.events)
    # Tensor parallelism rounds its sums differently, which keeps the tokens only in float32.
    schedules = _schedules(spec, has_tensor_parallelism=not flags.quantization)
    weights = ("--quantization", flags.quantization) if flags.quantization else ("--dtype", "float32")
    first = next(schedules)
    schedule_path = folder / "schedule.json"
    schedule_path.write_text(first.model_dump_json())
    with RestartingServer(folder, model, "--schedule", schedule_path, *weights) as server:
        return asyncio.run(_run_chaos(server, requests, events, first, schedules))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path, nargs="?", help="a folder or a .gguf file; default: a small random model")
    parser.add_argument("--swaps", type=int, choices=range(1, 201), default=20, metavar="N")
    parser.add_argument("--events", type=int, choices=range(1, 10**5), metavar="N", help="instead, so many at random")
    parser.add_argument("--seed", type=int, default=0, help="of the random events")
    parser.add_argument("--quantization", choices=("int8", "int4"), help="default: float32")
    parser.add_argument("--json", action="store_true")
    flags = parser.parse_args()
    with TemporaryDirectory(dir="/tmp") as folder:  # a socket's path must be short
        results = _run(flags, Path(folder))
    if flags.json:
        print_json(results)
    else:
        _print_results(results)
    has_leaked = max(results["leaked"].values()) > 0
    return 1 if results["wrong"] or has_leaked else 0


if __name__ == "__main__":
    sys.exit(main())
