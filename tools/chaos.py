"""Swaps schedules and kills workers under load, and holds every answer against an undisturbed run in float32."""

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
from measurement.commands import descriptors, server_pid

import xgpt
from xgpt.checkpoints.checkpoint import open_checkpoint
from xgpt.cli.tables import print_json, print_table
from xgpt.core.layout import Layout, Stage
from xgpt.core.model import ModelSpec
from xgpt.core.schedule import Schedule
from xgpt.core.units import figure
from xgpt.serving.host.tasks import first_of
from xgpt.transport.client_messages import Apply
from xgpt.transport.connection import Connector
from xgpt.transport.endpoints import parse_endpoint

AT_ONCE = 12
PROMPTS = 24


def _stages(layers: int, *degrees: int, first: int = 0) -> tuple[Stage, ...]:
    counts = [layers] if len(degrees) == 1 else [first or layers // 2, layers - (first or layers // 2)]
    return tuple(Stage(layers=own, tp=degree) for own, degree in zip(counts, degrees, strict=True))


def _schedules(spec: ModelSpec) -> Iterator[Schedule]:
    """Each layout twice: the second time, only batch variables change."""
    layers, encoder = spec.layers, spec.encoder_layers or spec.layers
    layouts = [
        Layout(stages=_stages(layers, 1)),
        Layout(stages=_stages(layers, 1, 1)),
        Layout(encoder_stages=_stages(encoder, 1), stages=_stages(layers, 2)),
        Layout(replicas=2, stages=_stages(layers, 1)),
        Layout(stages=_stages(layers, 2)),
        Layout(stages=_stages(layers, 1, 1, first=layers - 1)),
        Layout(encoder_stages=_stages(encoder, 1), stages=_stages(layers, 1)),
        Layout(encoder_stages=_stages(encoder, 1, 1), stages=_stages(layers, 1)),
    ]
    policies = cycle(["rra", "iteration" if spec.encoder_layers else "chunked", "static", "prefill-first", "iteration"])
    for layout in cycle(layouts):
        for batch in (AT_ONCE, AT_ONCE // 2):
            controls = {"encode_batch": 2, "decode_batch": batch, "decode_iterations": 8, "step_tokens": 128}
            policy = "waa-c" if layout.encoder_stages else next(policies)
            yield Schedule.parse(dict(layout) | controls | {"policy": policy, "micro_batches": len(layout.stages)})


class Drill:
    def __init__(self, client: xgpt.AsyncClient, spec: ModelSpec) -> None:
        generator = np.random.default_rng(0)
        self._client, self._operator = client, Connector(parse_endpoint(client.endpoint), 0)
        self._prompts = [
            generator.integers(spec.vocabulary, size=n).tolist() for n in generator.integers(1, 256, PROMPTS)
        ]
        self._lengths = generator.integers(32, 128, PROMPTS).tolist()
        self._chunks_s: list[float] = []
        self._is_over = False
        self.answers = self.wrong = 0
        self.events: dict[str, list[tuple[float, float]]] = {}  # how long each took, and its longest silence

    async def _answer(self, number: int) -> list[int]:
        tokens = []
        async for chunk in self._client.stream(
            self._prompts[number], max_tokens=self._lengths[number], ignore_eos=True
        ):
            tokens += chunk.token_ids
            self._chunks_s.append(time.monotonic())
        return tokens

    async def _load(self, expected: list[list[int]], turns: Iterator[int]) -> None:
        while not self._is_over:
            number = next(turns) % PROMPTS
            is_wrong = await self._answer(number) != expected[number]
            self.answers, self.wrong = self.answers + 1, self.wrong + is_wrong

    async def _timed(self, kind: str, event: Awaitable[Any]) -> None:
        """A silence is a time in which no client gets a token. It is watched until the streams flow again."""
        began, first = time.monotonic(), len(self._chunks_s) - 1
        await event
        took_s, flowing = time.monotonic() - began, len(self._chunks_s) + 8 * AT_ONCE
        while len(self._chunks_s) < flowing:
            await asyncio.sleep(0.01)
        silence_s = max(after - before for before, after in pairwise(self._chunks_s[first:]))
        self.events.setdefault(kind, []).append((took_s, silence_s))

    async def _apply(self, schedule: Schedule) -> None:
        await (await self._operator.connect()).ask(Apply, schedule=schedule.model_dump(mode="json"))

    async def _kill(self, worker: int) -> None:
        before = await self._client.status()
        os.kill(before["workers"][worker]["pid"], signal.SIGKILL)
        while (await self._client.status())["restarts"] == before["restarts"]:
            await asyncio.sleep(0.05)

    async def _disturb(self, schedules: list[Schedule]) -> None:
        await self._timed("nothing", asyncio.sleep(2))
        for number, (old, new) in enumerate(pairwise(schedules), 1):
            await self._timed(
                "a swap of batches" if old.layout == new.layout else "a swap of layouts", self._apply(new)
            )
            for worker in range(new.workers if number in (4, 6) else 0):  # on WAA with a group, and on replicas
                await self._timed("a SIGKILL", self._kill(worker))
        self._is_over = True
        await asyncio.Event().wait()

    async def run(self, schedules: list[Schedule]) -> None:
        expected, turns = await asyncio.gather(*map(self._answer, range(PROMPTS))), count()

        async def load() -> None:
            await asyncio.gather(*(self._load(expected, turns) for _ in range(AT_ONCE)))

        await first_of(load(), self._disturb(schedules))
        await self._apply(schedules[0])
        self._operator.close()


async def _drill(endpoint: str, spec: ModelSpec, schedules: list[Schedule]) -> dict[str, Any]:
    async with xgpt.AsyncClient(endpoint) as client:
        head, drill = server_pid(await client.status()), Drill(client, spec)
        await client.generate([0], max_tokens=2)
        await asyncio.sleep(0.5)  # by then every socket is connected, and those of the start are closed
        before = descriptors(head)
        await drill.run(schedules)
        await asyncio.sleep(0.5)
        leaked = {"pages": (await client.status())["kv_pages_used"], "descriptors": descriptors(head) - before}
    return {"answers": drill.answers, "wrong": drill.wrong, "leaked": leaked, "events": drill.events}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path, help="a Hugging Face folder or a .gguf file")
    parser.add_argument("--swaps", type=int, choices=range(1, 201), default=20, metavar="N")
    parser.add_argument("--json", action="store_true")
    flags = parser.parse_args()
    spec = open_checkpoint(flags.model).spec
    schedules = list(islice(_schedules(spec), flags.swaps + 1))
    with NamedTemporaryFile("w", suffix=".json") as file:
        print(schedules[0].model_dump_json(), file=file, flush=True)
        with xgpt.start(flags.model, dtype="float32", schedule=file.name) as server:
            found = asyncio.run(_drill(server.endpoint, spec, schedules))
    if flags.json:
        print_json(found)
    else:
        print(f"{found['answers']} answers, {found['wrong']} wrong; leaked: {found['leaked']}")
        rows = [
            (kind, len(own), *(f"{figure(median(one))} ({figure(max(one))})" for one in zip(*own, strict=True)))
            for kind, own in found["events"].items()
        ]
        print_table(rows, ("measured: median (most)", "times", "until done, s", "longest silence, s"))
    return bool(found["wrong"] or max(found["leaked"].values()) > 0)


if __name__ == "__main__":
    sys.exit(main())
