"""Swaps schedules and kills workers under load, and compares every answer with an undisturbed run in float32."""

import argparse
import asyncio
import os
import signal
import sys
import time
from collections.abc import Awaitable, Iterator
from itertools import count, cycle, islice, pairwise
from pathlib import Path
from statistics import median
from tempfile import NamedTemporaryFile
from typing import Any

import numpy as np
from measurement.probes import count_descriptors, head_pid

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

CONSTRAINED = {"structured_outputs": {"regex": "([a-z]{1,6}, and then ){20}"}}  # every third request has this grammar
CONCURRENCY = 12  # the number of requests that are kept open
PROMPT_COUNT = 24  # the number of different prompts, which are sent in rotation
# After these swaps, every worker is killed in turn. The layouts are then WAA with tensor parallelism, and two replicas.
SWAPS_BEFORE_KILLS = (4, 6)


def _one_stage(layers: int, tp: int = 1) -> tuple[Stage, ...]:
    return (Stage(layers=layers, tp=tp),)


def _two_stages(layers: int, first_layers: int = 0) -> tuple[Stage, ...]:
    """Returns two stages of one worker each. By default the first stage has half the layers."""
    first_layers = first_layers or layers // 2
    return _one_stage(first_layers) + _one_stage(layers - first_layers)


def _schedules(spec: ModelSpec) -> Iterator[Schedule]:
    """Yields schedules without end. Each layout comes twice in a row, so every other swap keeps its workers."""
    layers = spec.layers
    encoder_layers = spec.encoder_layers or spec.layers
    layouts = [
        Layout(stages=_one_stage(layers)),
        Layout(stages=_two_stages(layers)),
        Layout(encoder_stages=_one_stage(encoder_layers), stages=_one_stage(layers, tp=2)),
        Layout(replicas=2, stages=_one_stage(layers)),
        Layout(stages=_one_stage(layers, tp=2)),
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
            }
            yield Schedule.parse(dict(layout) | controls)


class ChaosRun:
    """Keeps a server under load while it disturbs the server, and counts the answers that change."""

    def __init__(self, client: xgpt.AsyncClient, spec: ModelSpec, *, has_tokenizer: bool) -> None:
        self._client = client
        self._has_tokenizer = has_tokenizer
        self._operator = Connector(parse_endpoint(client.endpoint), 0)
        generator = np.random.default_rng(0)
        prompt_lengths = generator.integers(1, 256, PROMPT_COUNT)
        self._prompts = [generator.integers(spec.vocabulary, size=length).tolist() for length in prompt_lengths]
        self._output_lengths = generator.integers(32, 128, PROMPT_COUNT).tolist()
        self._chunk_times_s: list[float] = []  # when each chunk of any answer arrived
        self._is_over = False
        self.answers = 0
        self.wrong_answers = 0
        # For each kind of event, the duration and the longest silence of each occurrence, in seconds.
        self.events: dict[str, list[tuple[float, float]]] = {}

    async def _generate(self, prompt_index: int) -> list[int]:
        prompt = self._prompts[prompt_index]
        tokens = []
        options = {"max_tokens": self._output_lengths[prompt_index], "ignore_eos": True}
        structure = CONSTRAINED if self._has_tokenizer and prompt_index % 3 == 0 else {}
        async for chunk in self._client.stream(prompt, **options, **structure):
            tokens += chunk.token_ids
            self._chunk_times_s.append(time.monotonic())
        return tokens

    async def _send_requests(self, expected: list[list[int]], request_numbers: Iterator[int]) -> None:
        """Sends one request after another until the run is over, and checks each answer."""
        while not self._is_over:
            prompt_index = next(request_numbers) % PROMPT_COUNT
            tokens = await self._generate(prompt_index)
            self.answers += 1
            if tokens != expected[prompt_index]:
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

    async def _disturb(self, schedules: list[Schedule]) -> None:
        """Causes all swaps and kills. It then waits to be cancelled, so that the open requests can finish."""
        await self._time_event("nothing", asyncio.sleep(2))
        for swap_number, (old, new) in enumerate(pairwise(schedules), 1):
            kind = "a swap of batches" if old.layout == new.layout else "a swap of layouts"
            await self._time_event(kind, self._apply(new))
            if swap_number in SWAPS_BEFORE_KILLS:
                for worker in range(new.workers):
                    await self._time_event("a SIGKILL", self._kill(worker))
        self._is_over = True
        await asyncio.Event().wait()

    async def run(self, schedules: list[Schedule]) -> None:
        """Records the undisturbed answers, swaps through `schedules` under load, and returns to the first schedule."""
        expected = await asyncio.gather(*map(self._generate, range(PROMPT_COUNT)))
        request_numbers = count()

        async def keep_under_load() -> None:
            await asyncio.gather(*(self._send_requests(expected, request_numbers) for _ in range(CONCURRENCY)))

        await first_of(keep_under_load(), self._disturb(schedules))
        await self._apply(schedules[0])
        self._operator.close()


async def _run_chaos(
    endpoint: str, spec: ModelSpec, schedules: list[Schedule], *, has_tokenizer: bool
) -> dict[str, Any]:
    """Returns the results that --json prints, including the KV pages and the head's descriptors that leaked."""
    async with xgpt.AsyncClient(endpoint) as client:
        head = head_pid(await client.status())
        chaos = ChaosRun(client, spec, has_tokenizer=has_tokenizer)
        await client.generate([0], max_tokens=2, **CONSTRAINED if has_tokenizer else {})
        await asyncio.sleep(0.5)  # by then every socket is connected, and those used only at startup are closed
        descriptors_before = count_descriptors(head)
        await chaos.run(schedules)
        await asyncio.sleep(0.5)
        status = await client.status()
        leaked = {"pages": status["kv_pages_used"], "descriptors": count_descriptors(head) - descriptors_before}
    return {"answers": chaos.answers, "wrong": chaos.wrong_answers, "leaked": leaked, "events": chaos.events}


def _print_results(results: dict[str, Any]) -> None:
    print(f"{results['answers']} answers, {results['wrong']} wrong; leaked: {results['leaked']}")
    rows = []
    for kind, occurrences in results["events"].items():
        durations_s, silences_s = zip(*occurrences, strict=True)
        cells = [f"{figure(median(times_s))} ({figure(max(times_s))})" for times_s in (durations_s, silences_s)]
        rows.append((kind, len(occurrences), *cells))
    print_table(rows, ("measured: median (max)", "times", "until done, s", "longest silence, s"))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path, help="a Hugging Face folder or a .gguf file")
    parser.add_argument("--swaps", type=int, choices=range(1, 201), default=20, metavar="N")
    parser.add_argument("--json", action="store_true")
    flags = parser.parse_args()
    checkpoint = open_checkpoint(flags.model)
    spec = checkpoint.spec
    has_tokenizer = read_tokenizer(checkpoint) is not None
    schedules = list(islice(_schedules(spec), flags.swaps + 1))
    with NamedTemporaryFile("w", suffix=".json") as file:
        print(schedules[0].model_dump_json(), file=file, flush=True)
        with xgpt.start(flags.model, dtype="float32", schedule=file.name) as server:
            results = asyncio.run(_run_chaos(server.endpoint, spec, schedules, has_tokenizer=has_tokenizer))
    if flags.json:
        print_json(results)
    else:
        _print_results(results)
    has_leaked = max(results["leaked"].values()) > 0
    return 1 if results["wrong"] or has_leaked else 0


if __name__ == "__main__":
    sys.exit(main())
