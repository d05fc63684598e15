"""Times single runs of a job on a peer or on xgpt, and records them in a journal."""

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
from comparison.peers import Peer, PeerProcess, PeerSettings
from xgpt.checkpoints.checkpoint import open_checkpoint
from xgpt.core.bounds import Bounds
from xgpt.core.stats import percentile
from xgpt.planning.workloads.reading import named_workload

_WARM_UP_CONCURRENCY = 2


@dataclass(frozen=True)
class BenchmarkJob:
    """The first `count` requests of a task, on one model."""

    model: Path
    task: str
    count: int

    @property
    def lengths(self) -> list[tuple[int, int]]:
        """The prompt length and the output length of each request."""
        workload = named_workload(self.task, self.count)
        return list(zip(workload.inputs.tolist(), workload.outputs.tolist(), strict=True))

    @property
    def requests(self) -> list[tuple[list[int], int]]:
        """The prompt and the output length of each request. `LoadRun` draws the same prompts for xgpt."""
        generator = np.random.default_rng([0, 0])
        vocabulary = open_checkpoint(self.model).spec.vocabulary
        return [(generator.integers(vocabulary, size=prompt).tolist(), output) for prompt, output in self.lengths]

    def __str__(self) -> str:
        return f"{self.model.name}, {self.count} of {self.task}"


def _warm_up_job(model: Path) -> BenchmarkJob:
    return BenchmarkJob(model, "fixed:32,4", 4)


class RunResult(NamedTuple):
    """Holds the result of one run. A run that was cut off has a throughput of 0, and its longest latency so far."""

    throughput_rps: float
    latency_s: float  # the 99th percentile


class PeerSetup(NamedTuple):
    """A peer, with the settings and the concurrency that it uses in a run."""

    peer: Peer
    settings: PeerSettings
    concurrency: int


class Journal:
    """Appends every measurement to a JSON Lines file, so that a resumed benchmark repeats none of them."""

    def __init__(self, path: Path) -> None:
        self._path = path
        lines = path.read_text().splitlines() if path.exists() else []
        self._values_by_name: dict[str, Any] = dict(map(json.loads, lines))

    def get_or_measure(self, name: str, measure: Callable[[], tuple[float, ...]]) -> Any:
        """Returns the values recorded under `name`, and calls `measure` if there are none.

        Values that were read from the file are a plain list.
        """
        if name not in self._values_by_name:
            values = measure()
            self._values_by_name[name] = values
            print(f"{name}: {', '.join(f'{value:.3g}' for value in values)}", file=sys.stderr, flush=True)
            with self._path.open("a") as file:
                print(json.dumps([name, values]), file=file)
        return self._values_by_name[name]


def open_journal(folder: Path, *, resume: bool) -> Journal:
    """Returns the journal in a benchmark's output folder. Without `resume`, earlier measurements are discarded."""
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / "runs.jsonl"
    if not resume:
        path.unlink(missing_ok=True)
    return Journal(path)


class JobRunner:
    """Runs jobs on the peers and on xgpt. A peer is started when it is first needed, and kept until `stop_peers`.

    Each run takes a `label`, which tells it apart in the journal from other runs of the same job and setup.
    """

    def __init__(self, journal: Journal, xgpt_settings: dict[str, Any] | None = None) -> None:
        """`xgpt_settings` are further arguments of `xgpt.start`, which may name another file than a job's model."""
        self.journal = journal
        self._xgpt_settings = xgpt_settings or {}
        self._processes: dict[str, PeerProcess] = {}
        self._cleanup = ExitStack()

    def _warm_process(self, model: Path, setup: PeerSetup) -> PeerProcess:
        key = f"{setup.peer.name} {setup.settings}"
        if key not in self._processes:
            with ExitStack() as stack:  # kills the peer if its warm-up fails
                process = stack.enter_context(setup.peer.start(model, setup.settings))
                process.run(_warm_up_job(model).requests, _WARM_UP_CONCURRENCY)
                self._cleanup.push(stack.pop_all())
            self._processes[key] = process
        return self._processes[key]

    def stop_peers(self) -> None:
        """Kills all peers. This must be called before a job on another model, since a process keeps its model."""
        self._processes.clear()
        self._cleanup.close()

    def run_peer(
        self, label: str, job: BenchmarkJob, setup: PeerSetup, timeout_s: float = math.inf, bound_s: float = math.inf
    ) -> RunResult:
        """Runs a job on a peer. The run is cut off after `timeout_s`, or once a request has been open for `bound_s`."""

        def measure() -> RunResult:
            process = self._warm_process(job.model, setup)
            reply = process.run(job.requests, setup.concurrency, timeout_s, bound_s)
            if len(reply["outputs"]) < job.count:
                return RunResult(0, max(reply["latencies_s"]))
            return RunResult(job.count / reply["elapsed_s"], percentile(reply["latencies_s"], 99))

        name = f"{label}; {job}; {setup.peer.title} {setup.settings}, {setup.concurrency} at once"
        return RunResult(*self.journal.get_or_measure(name, measure))

    def run_xgpt(self, label: str, job: BenchmarkJob, bound_s: float, *, single_stream: bool) -> RunResult:
        """Runs a job on a new xgpt server. All requests are sent at once, unless `single_stream` is set."""

        def measure() -> RunResult:
            with _start_xgpt(job, bound_s, single_stream, self._xgpt_settings) as endpoint:
                uvloop.run(_send_job(endpoint, _warm_up_job(job.model), _WARM_UP_CONCURRENCY))
                return uvloop.run(_send_job(endpoint, job, 1 if single_stream else job.count))

        condition = "alone" if single_stream else f"{bound_s:g} s"
        return RunResult(*self.journal.get_or_measure(f"{label}; {job}; xgpt, {condition}", measure))


@contextmanager
def _start_xgpt(job: BenchmarkJob, bound_s: float, single_stream: bool, settings: dict[str, Any]) -> Iterator[str]:
    """Starts a server and yields its endpoint.

    The server is planned for the bound and for the job's lengths, on which the peers were tuned too. For a single
    stream it has one worker.
    """
    with NamedTemporaryFile("w", suffix=".csv") as trace:
        print("input_tokens,output_tokens", file=trace)
        for prompt_tokens, output_tokens in job.lengths:
            print(f"{prompt_tokens},{output_tokens}", file=trace)
        trace.flush()
        devices = "cpu:1" if single_stream else "cpu"
        settings = {"model": job.model} | settings
        with xgpt.start(**settings, workload=trace.name, latency=bound_s, devices=devices, draft_tokens=0) as client:
            yield client.endpoint


async def _send_job(endpoint: str, job: BenchmarkJob, concurrency: int) -> RunResult:
    async with open_target(endpoint, stream=False) as target:
        load = LoadRun(target, named_workload(job.task, job.count), job.count, Pace(concurrency), Bounds())
        await load.run()
    stats = load.stats()
    if stats["failed"] or stats["wrong_length"]:
        raise xgpt.Error(f"xgpt did not answer in full: {dict(load.errors)}")
    return RunResult(stats["throughput_rps"], stats["latency_p99_s"])
