"""Tunes a matchup's peer, and times the jobs on real text on it and on xgpt in turn."""

import asyncio
import math
import secrets
import sys
import time
from collections.abc import Sequence
from contextlib import ExitStack
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

import uvloop

import xgpt
from comparison.matchups import Matchup
from comparison.peers import PeerFailed, PeerProcess, PeerSettings
from comparison.runs import BenchmarkJob, JobRunner, Journal, PeerSetup
from comparison.sweep import CUTOFF_FACTOR
from comparison.text_jobs import TextJob

# The short runs that choose a peer's settings, as (task, requests).
_PROBES = {"one": ("fixed:16,24", 1), "many": ("fixed:12,8", 8), "long": ("fixed:400,8", 1)}
_PROBE_OF_JOB = {"One stream": "one", "Batch": "many", "Documents": "long", "Conversations": "long"}
_WARM_UP = [(list(range(100, 132)), 4), (list(range(200, 232)), 4)]

RankedSettings = dict[str, list[PeerSettings]]  # for each probe, a peer's settings from the fastest to the slowest


class JobTimes(NamedTuple):
    """Holds the seconds that the two engines took for one job in one round."""

    xgpt_s: float
    peer_s: float


def untuned(matchup: Matchup) -> RankedSettings:
    return {probe: list(matchup.candidate_settings) for probe in _PROBES}


def rank_settings(runner: JobRunner, model: Path, matchup: Matchup) -> RankedSettings:
    """Runs every probe twice with each of the peer's settings, and ranks them by their better run."""
    results: dict[str, list[tuple[float, PeerSettings]]] = {probe: [] for probe in _PROBES}
    for settings in matchup.candidate_settings:
        try:
            for probe, (task, count) in _PROBES.items():
                setup = PeerSetup(matchup.peer, matchup.peer_settings(settings), count)
                best_rps = max((rps for rps, _ in results[probe]), default=0)
                timeout_s = CUTOFF_FACTOR * count / best_rps if best_rps else math.inf
                runs = [
                    runner.run_peer(f"probe {attempt}", BenchmarkJob(model, task, count), setup, timeout_s)
                    for attempt in (1, 2)
                ]
                results[probe].append((max(run.throughput_rps for run in runs), settings))
        except PeerFailed as error:
            print(f"skipping {settings}: {error}", file=sys.stderr)
        runner.stop_peers()
    if not all(results.values()):
        raise PeerFailed(f"{matchup.peer.title} runs with none of its settings; see {matchup.peer.log}")
    return {
        probe: [settings for _, settings in sorted(found, key=lambda entry: -entry[0])]
        for probe, found in results.items()
    }


def settings_for(job: TextJob, ranked: RankedSettings) -> PeerSettings:
    """Returns the fastest settings for a job. A conversation needs those that keep a cache of prompts."""
    candidates = ranked[_PROBE_OF_JOB[job.name]]
    return next(settings for settings in candidates if not job.follows or settings.get("step_tokens") != 0)


async def time_on_xgpt(endpoint: str, job: TextJob) -> float:
    """Runs a job as the peers' driver does, but through the client, and returns its seconds."""
    places = asyncio.Semaphore(job.concurrency)
    salt = secrets.token_hex(8)  # as on the peers, no job finds an earlier one's prompts in the cache
    tasks: list[asyncio.Task[list[int]]] = []

    async def run(client: xgpt.AsyncClient, index: int) -> list[int]:
        """Returns the request's whole prompt and its answer."""
        prompt, length = job.requests[index]
        if index in job.follows:
            prompt = await tasks[job.follows[index]] + prompt
        async with places:
            answer = await client.generate(prompt, max_tokens=length, ignore_eos=True, cache_salt=salt)
        if len(answer.token_ids) != length:
            raise xgpt.Error("xgpt did not keep to the forced lengths")
        return [*prompt, *answer.token_ids]

    async with xgpt.AsyncClient(endpoint) as client:
        await client.status()  # connects
        started_at_s = time.monotonic()
        tasks.extend(asyncio.create_task(run(client, index)) for index in range(len(job.requests)))
        await asyncio.gather(*tasks)
        return time.monotonic() - started_at_s


class MatchupRunner:
    """Times one matchup's jobs. Each engine is started when it is first needed, and stopped by `cleanup`."""

    def __init__(
        self, journal: Journal, model: Path, matchup: Matchup, ranked: RankedSettings, cleanup: ExitStack
    ) -> None:
        self._journal = journal
        self._model = model
        self._matchup = matchup
        self._ranked = ranked
        self._cleanup = cleanup
        self._peers: dict[str, PeerProcess] = {}

    @cached_property
    def _endpoint(self) -> str:
        """Returns the address of the one xgpt server that runs all jobs. It has one worker, and no other setting."""
        client = self._cleanup.enter_context(
            xgpt.start(**self._matchup.xgpt_settings(self._model), devices="cpu:1", draft_tokens=0)
        )
        uvloop.run(time_on_xgpt(client.endpoint, TextJob("", _WARM_UP, len(_WARM_UP))))
        return client.endpoint

    def _time_on_peer(self, job: TextJob) -> float:
        settings = self._matchup.peer_settings(settings_for(job, self._ranked)) | {"cache": True}
        if str(settings) not in self._peers:
            process = self._cleanup.enter_context(self._matchup.peer.start(self._model, settings))
            process.run(_WARM_UP, len(_WARM_UP))
            self._peers[str(settings)] = process
        return float(self._peers[str(settings)].run(job.requests, job.concurrency, follows=job.follows)["elapsed_s"])

    def _time_in_turn(self, job: TextJob, peer_goes_first: bool) -> JobTimes:
        if peer_goes_first:
            peer_s = self._time_on_peer(job)
        xgpt_s = uvloop.run(time_on_xgpt(self._endpoint, job))
        return JobTimes(xgpt_s, peer_s if peer_goes_first else self._time_on_peer(job))

    def run_rounds(self, rounds: Sequence[Sequence[TextJob]]) -> dict[str, list[JobTimes]]:
        """Returns the times of every run of each job. The engines take turns at going first."""
        times: dict[str, list[JobTimes]] = {}
        for jobs in rounds:
            for job in jobs:
                runs = times.setdefault(job.name, [])
                name = f"{self._model.name}, {self._matchup.name}; {job.name}, run {len(runs) + 1}; xgpt and peer, s"
                measure = partial(
                    self._time_in_turn, job, peer_goes_first=(len(runs) + list(times).index(job.name)) % 2 == 1
                )
                runs.append(JobTimes(*self._journal.get_or_measure(name, measure)))
        return times
