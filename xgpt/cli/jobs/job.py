"""Runs the lines of `xgpt run` on the head, and writes their results."""

import asyncio
import logging
import time
from array import array
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

from xgpt.batching.speculation.speculator import SpeculationCounts
from xgpt.cli.jobs.batch_lines import answer_batch_request, batch_result
from xgpt.cli.jobs.ordering import WINDOW_LINES, run_order, windows
from xgpt.cli.jobs.prompts import PromptLine
from xgpt.cli.jobs.results import ResultWriter
from xgpt.core.errors import Error, InvalidRequest, Unavailable, reworded
from xgpt.planning.search.planner import Plan
from xgpt.serving.deployment.local import Deployment
from xgpt.serving.engine.engine import start_engine
from xgpt.serving.head.head import Head
from xgpt.serving.host.tasks import first_of, in_daemon_thread
from xgpt.serving.http.api_server import served_model
from xgpt.serving.http.apis.completions import TokenFormatter

log = logging.getLogger(__name__)

_MAX_UNWRITTEN = 4 * WINDOW_LINES  # this many results may wait for an earlier line
_MAX_LOGGED = 10  # only this many bad lines are logged; the output names them all


class _Outcome(NamedTuple):
    result: dict[str, Any] | Error  # the fields of a completion, or for a Batch line the body of its response
    latency_s: float = 0.0
    output_tokens: int = 0


_Answer = asyncio.Task[_Outcome]


class Job:
    """Keeps the head fed, and writes the results in order as they come."""

    def __init__(
        self, lines: Iterable[PromptLine], output: ResultWriter, progress: Callable[[int], object], *, is_batch: bool
    ) -> None:
        self._is_batch = is_batch
        self._lines = lines
        self._output = output
        self._progress = progress
        self.written = len(output.ids)
        self._results = asyncio.Queue[tuple[dict[str, Any], asyncio.Future[_Answer]] | None](_MAX_UNWRITTEN)
        self._answered = self.written
        self.latencies_s = array("d")
        self.output_tokens = 0
        self.hit_rate = 0.0
        self.speculation = SpeculationCounts()
        self.failed = 0
        self.elapsed_s = 0.0

    async def run(self, deployment: Deployment, plan: Plan) -> None:
        async with start_engine(deployment, plan.best.schedule, plan.problem.workload) as engine:
            began_s = time.monotonic()
            await first_of(self._write(), self._feed(engine.head, deployment), engine.run())
            self.elapsed_s = time.monotonic() - began_s
            stats = engine.head.stats()
            self.hit_rate = stats.cached_tokens / max(1, stats.prompt_tokens)
            self.speculation = engine.head.speculation

    async def _feed(self, head: Head, deployment: Deployment) -> None:
        """Submits the lines, with enough of them open at once that the waiting queue never runs dry."""
        room = asyncio.Semaphore(2 * head.schedule.replicas * head.schedule.decode_batch + 16)
        model = served_model(deployment)
        formatter = TokenFormatter(deployment.vocabulary)

        async def answer(line: PromptLine) -> _Outcome:
            try:
                if isinstance(line.request, InvalidRequest):
                    raise line.request
                if line.batch:
                    result, completions = await answer_batch_request(line.batch, head, model, formatter)
                else:
                    completions = [await head.generate(line.request)]
                    result = completions[0].model_dump(exclude={"index"}, exclude_none=True)
                tokens = sum(len(completion.token_ids) for completion in completions)
                return _Outcome(result, max(completion.latency_s for completion in completions), tokens)
            except Unavailable:  # the line is not at fault, so it stays to be done; the engine ends the job
                return await asyncio.Future[_Outcome]()
            except Error as error:
                return _Outcome(reworded(error, f"{line.where}: {error}"))
            finally:
                room.release()
                self._answered += 1
                self._progress(self._answered)

        for window in windows(self._lines):
            started = [asyncio.Future[_Answer]() for _ in window]  # the writer awaits these in input order
            for line, future in zip(window, started, strict=True):
                await self._results.put((line.copied_fields, future))
            for index in run_order(window, deployment):
                await room.acquire()
                started[index].set_result(asyncio.create_task(answer(window[index])))
        await self._results.put(None)
        await asyncio.Event().wait()

    async def _write(self) -> None:
        while entry := await self._results.get():
            copied_fields, started = entry
            task = await asyncio.shield(started)
            result, latency_s, output_tokens = await task
            if isinstance(result, Error):
                self.failed += 1
                if self.failed <= _MAX_LOGGED:
                    log.error("%s", result)
            else:
                self.latencies_s.append(latency_s)
                self.output_tokens += output_tokens
            if self._is_batch:
                fields = batch_result(self.written, copied_fields.get("id"), result)
            else:
                fields = (
                    {"index": self.written}
                    | copied_fields
                    | ({"error": str(result)} if isinstance(result, Error) else result)
                )
            # A slow reader must hold up neither the steps nor Ctrl-C.
            await in_daemon_thread(partial(self._output.write, fields))
            self.written += 1
