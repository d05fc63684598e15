"""One timed run of a job, by a peer or by xgpt."""

import json
import math
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import Any, NamedTuple

import numpy as np
import uvloop
from traffic.driver import LoadRun, Pace
from traffic.targets import open_target

import xgpt
from comparison.peers import Peer, PeerSettings, Running
from xgpt.checkpoints.checkpoint import open_checkpoint
from xgpt.core.bounds import Bounds
from xgpt.core.stats import percentile
from xgpt.planning.workloads.reading import named_workload

_WARMING = "fixed:32,4"


@dataclass(frozen=True)
class BenchmarkJob:
    model: Path
    task: str
    count: int

    @property
    def lengths(self) -> list[tuple[int, int]]:
        workload = named_workload(self.task, self.count)
        return list(zip(workload.inputs.tolist(), workload.outputs.tolist(), strict=True))

    @property
    def requests(self) -> list[tuple[list[int], int]]:
        """The very tokens that the load generator draws."""
        generator, vocabulary = np.random.default_rng([0, 0]), open_checkpoint(self.model).spec.vocabulary
        return [(generator.integers(vocabulary, size=prompt).tolist(), output) for prompt, output in self.lengths]

    def __str__(self) -> str:
        return f"{self.model.name}, {self.count} of {self.task}"


class Run(NamedTuple):
    """Of a run that was cut off, the throughput is 0, and the latency is the longest until then."""

    throughput_rps: float
    latency_s: float  # the 99th percentile


class Entry(NamedTuple):
    """A peer as it takes part."""

    peer: Peer
    settings: PeerSettings
    concurrency: int


class Journal:
    """Every measurement, as it is made. Those that its file already holds are not made again."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._known: dict[str, Any] = dict(map(json.loads, path.read_text().splitlines())) if path.exists() else {}

    def __call__(self, name: str, measure: Callable[[], tuple[float, ...]]) -> Any:
        if name not in self._known:
            self._known[name] = found = measure()
            print(f"race: {name}: {', '.join(f'{value:.3g}' for value in found)}", file=sys.stderr, flush=True)
            with self._path.open("a") as file:
                print(json.dumps([name, found]), file=file)
        return self._known[name]


class Paddock:
    """Starts engines when they are first needed, and keeps them until they are sent home."""

    def __init__(self, journal: Journal) -> None:
        self.journal = journal
        self._peers: dict[str, tuple[ExitStack, Running]] = {}

    def _running(self, model: Path, entry: Entry) -> Running:
        if (name := f"{entry.peer.name} {entry.settings}") not in self._peers:
            with ExitStack() as stack:
                running = stack.enter_context(entry.peer.started(model, entry.settings))
                running.run(BenchmarkJob(model, _WARMING, 4).requests, 2)
                self._peers[name] = stack.pop_all(), running
        return self._peers[name][1]

    def dismiss(self) -> None:
        while self._peers:
            self._peers.popitem()[1][0].close()

    def peer(
        self, turn: str, job: BenchmarkJob, entry: Entry, most_s: float = math.inf, bound_s: float = math.inf
    ) -> Run:
        """It is cut off after `most_s`, or once a request has been open for `bound_s`."""

        def measure() -> Run:
            found = self._running(job.model, entry).run(job.requests, entry.concurrency, most_s, bound_s)
            if len(found["outputs"]) < job.count:
                return Run(0, max(found["latencies_s"]))
            return Run(job.count / found["elapsed_s"], percentile(found["latencies_s"], 99))

        name = f"{turn}; {job}; {entry.peer.title} {entry.settings}, {entry.concurrency} at once"
        return Run(*self.journal(name, measure))

    def own(self, turn: str, job: BenchmarkJob, bound_s: float, *, alone: bool) -> Run:
        """A new server for each run."""

        def measure() -> Run:
            with _server(job, bound_s, alone) as endpoint:
                uvloop.run(_send(endpoint, BenchmarkJob(job.model, _WARMING, 4), 2))
                return uvloop.run(_send(endpoint, job, 1 if alone else job.count))

        return Run(*self.journal(f"{turn}; {job}; xgpt, {'alone' if alone else f'{bound_s:g} s'}", measure))


@contextmanager
def _server(job: BenchmarkJob, bound_s: float, alone: bool) -> Iterator[str]:
    """It knows the bound, and the lengths that the peers were tuned on. A single stream has one worker."""
    with NamedTemporaryFile("w", suffix=".csv") as trace:
        print("input_tokens,output_tokens", *(f"{a},{b}" for a, b in job.lengths), sep="\n", file=trace, flush=True)
        devices = "cpu:1" if alone else "cpu"
        with xgpt.start(job.model, workload=trace.name, latency=bound_s, devices=devices) as client:
            yield client.endpoint


async def _send(endpoint: str, job: BenchmarkJob, concurrency: int) -> Run:
    async with open_target(endpoint, stream=False) as target:
        load = LoadRun(target, named_workload(job.task, job.count), job.count, Pace(concurrency), Bounds())
        await load.run()
    if (stats := load.stats())["failed"] or stats["wrong_length"]:
        raise xgpt.Error(f"xgpt did not answer in full: {dict(load.errors)}")
    return Run(stats["throughput_rps"], stats["latency_p99_s"])
